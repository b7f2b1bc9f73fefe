"""Sending reports and dashboards to the standby. It is installed only with DATABASE_REPLICA_URL."""

from collections.abc import Callable
from typing import Any

from django.db import Error, connections
from django.http import HttpRequest, HttpResponse
from django.template.response import SimpleTemplateResponse

from costtracker.db import standby
from costtracker.environment import SetupError
from usage.connections import one_line

View = Callable[..., HttpResponse]

HEADER = "Costtracker-Read-From"
REPORT_MODULES = (
    "usage.admin.billing.reconciliation",
    "usage.admin.investigate",
    "usage.admin.spend",
    "usage.api.analysis",
    "usage.api.calls",
    "usage.api.diagnostics",
    "usage.api.reconciliation",
    "usage.api.reports",
)


class StandbyMiddleware:
    def __init__(self, get_response: View) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponse:
        response = self.get_response(request)
        response.setdefault(HEADER, "primary")
        return response

    def process_view(self, request: HttpRequest, view: View, args: Any, kwargs: Any) -> HttpResponse | None:
        """With None, Django runs the view itself, on the primary."""
        if request.method not in ("GET", "HEAD") or not _is_report(view):
            return None
        try:
            if not standby.is_usable():
                return None
            with standby.reading():
                response = view(request, *args, **kwargs)
                if isinstance(response, SimpleTemplateResponse):
                    response.render()
        except (Error, SetupError) as error:
            # A standby also cancels a query that holds up its replay. A report changes nothing, so it can run again.
            if _came_from_standby(error):
                standby.rest.begin(f"a report failed on it ({one_line(error)})")
            return None
        # A stream reads its rows later, from the primary: were the standby to cancel that, it could not start again.
        if not response.streaming:
            response[HEADER] = "standby"
        return response


def _is_report(view: View) -> bool:
    return getattr(view, "model_admin", view).__module__.startswith(REPORT_MODULES)


def _came_from_standby(error: Exception) -> bool:
    return isinstance(error, Error) and connections[standby.STANDBY].errors_occurred
