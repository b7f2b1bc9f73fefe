"""Sending reports and dashboards to the standby. It is installed only with DATABASE_REPLICA_URL."""

from collections.abc import Callable
from functools import partial
from typing import Any

from django.db import Error, connections
from django.http import HttpRequest, HttpResponse
from django.template.response import SimpleTemplateResponse

from costtracker.db import standby
from costtracker.environment import SetupError
from usage.api.base import ReportView
from usage.db.connections import one_line

View = Callable[..., HttpResponse]

HEADER = "Costtracker-Read-From"
PASSED_OVER = "The standby database is down or behind, so these figures were read from the primary."
REPORT_PAGES = ("usage.admin.billing.reconciliation", "usage.admin.investigate", "usage.admin.spend")


class StandbyMiddleware:
    def __init__(self, get_response: View) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponse:
        response = self.get_response(request)
        response.setdefault(HEADER, "primary")
        return response

    def process_view(self, request: HttpRequest, view: View, args: Any, kwargs: Any) -> HttpResponse | None:
        """Run a report against the standby. Returning None lets Django run the view on the primary."""
        if request.method not in ("GET", "HEAD") or not _is_report(view):
            return None
        if "updatedSince" in request.GET:
            # Only the primary knows which writes have yet to commit.
            return None
        try:
            if standby.is_usable():
                return _from_standby(partial(view, request, *args, **kwargs))
        except (Error, SetupError) as error:
            # A standby also cancels a query that holds up its replay. A report changes nothing, so it can run again.
            if _came_from_standby(error):
                standby.rest.begin(f"a report failed on it ({one_line(error)})")
        vars(request)["warnings"] = [PASSED_OVER]
        return None


def _from_standby(report: View) -> HttpResponse:
    with standby.reading():
        response = report()
        if isinstance(response, SimpleTemplateResponse):
            response.render()
    # A stream reads its rows later, from the primary: were the standby to cancel that, it could not start again.
    if not response.streaming:
        response[HEADER] = "standby"
    return response


def _is_report(view: View) -> bool:
    if issubclass(getattr(view, "view_class", object), ReportView):
        return True
    return getattr(view, "model_admin", view).__module__.startswith(REPORT_PAGES)


def _came_from_standby(error: Exception) -> bool:
    return isinstance(error, Error) and connections[standby.STANDBY].errors_occurred
