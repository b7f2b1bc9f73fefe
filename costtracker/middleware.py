import logging
from collections.abc import Callable

from django.conf import settings
from django.db import InterfaceError, OperationalError, connection
from django.http import HttpRequest, HttpResponse, HttpResponsePermanentRedirect, JsonResponse
from psycopg.errors import ReadOnlySqlTransaction

from costtracker import views
from costtracker.environment import SetupError
from usage.admin.widgets.sent_forms import answer_once
from usage.db.connections import one_line

logger = logging.getLogger(__name__)

API_PATHS = ("/api/", "/v1/")
_OWN_PATHS = ("/admin/", "/static/", "/healthz/", "/metrics/", "/oidc/", "/customer/", *API_PATHS)


class AddressMiddleware:
    """Deals with the address that a request came to, before Django checks its host and scheme."""

    def __init__(self, get_response: Callable[[HttpRequest], HttpResponse]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponse:
        if settings.FORCE_SCRIPT_NAME:
            _strip_prefix(request, settings.FORCE_SCRIPT_NAME)
        # A health check comes by whatever name or address its container has.
        if request.path_info in ("/healthz", "/healthz/"):
            return _health(request)
        if settings.SECURE_SSL_REDIRECT and request.path_info.startswith(API_PATHS) and _skipped_tls(request):
            # Unlike Django's 301, this keeps a POST a POST.
            url = f"https://{settings.SECURE_SSL_HOST}{request.get_full_path()}"
            return HttpResponsePermanentRedirect(url, preserve_request=True)
        response = self.get_response(request)
        if request.path_info.startswith("/customer/"):
            # The address holds a key. Here an error or a redirect gets these too.
            response["Referrer-Policy"], response["X-Robots-Tag"] = "no-referrer", "noindex, nofollow"
        return response


def _strip_prefix(request: HttpRequest, prefix: str) -> None:
    """A proxy may or may not have taken the public URL's path off."""
    if request.path_info.startswith(f"{prefix}/") and not request.path_info.startswith(_OWN_PATHS):
        request.path = request.path_info
        request.path_info = request.path_info.removeprefix(prefix)


def _health(request: HttpRequest) -> HttpResponse:
    try:
        return views.healthz(request)
    except (OperationalError, InterfaceError, SetupError) as error:
        return unavailable(error)


def _skipped_tls(request: HttpRequest) -> bool:
    """Whether a request reached the public address by plain HTTP. One to the server's own port does not count."""
    if request.is_secure():
        return False
    return "X-Forwarded-Proto" in request.headers or request.headers.get("Host") == settings.SECURE_SSL_HOST


class GuardMiddleware:
    """Refuses URLs that PostgreSQL cannot hold, forgives a trailing slash, and answers while the database is away."""

    def __init__(self, get_response: Callable[[HttpRequest], HttpResponse]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponse:
        if "\0" in request.path or "%00" in request.META.get("QUERY_STRING", ""):
            return JsonResponse({"detail": "The URL contains a NUL character.", "field": None}, status=400)
        if request.path_info.startswith(API_PATHS):
            request.path_info = request.path_info.removesuffix("/")
        return self.get_response(request)

    def process_exception(self, request: HttpRequest, exception: Exception) -> HttpResponse | None:
        if is_outage(exception):
            return unavailable(exception)
        return None


class SentFormsMiddleware:
    """Carries out each form of the admin once."""

    def __init__(self, get_response: Callable[[HttpRequest], HttpResponse]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponse:
        if request.method != "POST" or not request.path_info.startswith("/admin/"):
            return self.get_response(request)
        try:
            return answer_once(request, self.get_response)
        except Exception as error:
            if is_outage(error):
                return unavailable(error)
            raise


def is_outage(error: BaseException) -> bool:
    # During a failover we may reach the standby before it has been promoted.
    is_read_only = isinstance(error.__cause__, ReadOnlySqlTransaction)
    return is_read_only or isinstance(error, OperationalError | InterfaceError | SetupError)


def unavailable(error: BaseException) -> HttpResponse:
    logger.warning("The database is unavailable: %s", one_line(error))
    connection.close_if_unusable_or_obsolete()
    body = {"detail": "The database is unavailable. Send the request again shortly.", "field": None}
    return JsonResponse(body, status=503, headers={"Retry-After": "2"})
