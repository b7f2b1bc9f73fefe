import logging
from collections.abc import Callable

from django.db import InterfaceError, OperationalError, connection
from django.http import HttpRequest, HttpResponse, JsonResponse

from costtracker.environment import SetupError

logger = logging.getLogger(__name__)


class GuardMiddleware:
    """Refuses URLs that PostgreSQL cannot hold, forgives a trailing slash, and answers while the database is away."""

    def __init__(self, get_response: Callable[[HttpRequest], HttpResponse]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponse:
        if "\0" in request.path or "%00" in request.META.get("QUERY_STRING", ""):
            return JsonResponse({"detail": "The URL contains a NUL character.", "field": None}, status=400)
        if request.path_info.startswith(("/api/", "/healthz")):
            request.path_info = request.path_info.removesuffix("/")
        return self.get_response(request)

    def process_exception(self, request: HttpRequest, exception: Exception) -> HttpResponse | None:
        if not isinstance(exception, OperationalError | InterfaceError | SetupError):
            return None
        logger.warning("The database is unavailable: %s", " ".join(str(exception).split()))
        connection.close_if_unusable_or_obsolete()
        body = {"detail": "The database is unavailable. Send the request again shortly.", "field": None}
        return JsonResponse(body, status=503, headers={"Retry-After": "2"})
