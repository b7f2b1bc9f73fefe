from django.core.exceptions import DisallowedHost
from django.db import connection
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.views import defaults
from django.views.decorators.http import require_safe

from usage.admin.widgets.pages import render_page


@require_safe
def healthz(request: HttpRequest) -> HttpResponse:
    with connection.cursor() as cursor:
        cursor.execute("SELECT 1")
    return JsonResponse({"status": "ok"})


def bad_request(request: HttpRequest, exception: Exception) -> HttpResponse:
    if isinstance(exception, DisallowedHost):
        detail = "This server does not answer to that host name. Add the name to COSTTRACKER_ALLOWED_HOSTS."
        return JsonResponse({"detail": detail, "field": "Host"}, status=400)
    return defaults.bad_request(request, exception)


def not_found(request: HttpRequest, exception: Exception) -> HttpResponse:
    if request.path_info.startswith(("/api/", "/v1/")):
        return JsonResponse({"detail": "There is no such route. /api/docs lists them.", "field": None}, status=404)
    if _is_in_admin(request):
        return _refusal(request, "Not found", "There is no such page. It may have been deleted.", 404)
    return defaults.page_not_found(request, exception)


def forbidden(request: HttpRequest, exception: Exception) -> HttpResponse:
    if _is_in_admin(request):
        return _refusal(request, "Not allowed", "Your login lacks the permission, or this is read-only.", 403)
    return defaults.permission_denied(request, exception)


def _is_in_admin(request: HttpRequest) -> bool:
    return request.path_info.startswith("/admin/") and hasattr(request, "user") and request.user.is_staff


def _refusal(request: HttpRequest, title: str, message: str, status: int) -> HttpResponse:
    return render_page(request, "usage/widgets/refusal.html", title, {"message": message}, status).render()
