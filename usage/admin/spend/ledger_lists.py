"""What the lists of calls and of runs share. Django's own list counts rows and pages by offset, so it is not used."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from django.core.exceptions import PermissionDenied
from django.http import Http404, HttpRequest, HttpResponse

from usage import values
from usage.admin.widgets.base import ReadOnlyAdmin
from usage.admin.widgets.pages import showing_bad_input
from usage.admin.widgets.reporting import first_call_context, render_report
from usage.admin.widgets.selection import chosen_tenant
from usage.admin.widgets.tables import Table
from usage.errors import BadInput
from usage.models import DailyRuns, Tenant
from usage.period import Period, parse_day
from usage.replies import NONE_KEY
from usage.reports.searches import Position, Search

PAGE_SIZE = 50
DOWNLOAD_SIZE = 10_000
MOST_CHOICES = 500


class LedgerAdmin(ReadOnlyAdmin):
    """A subclass draws its own two pages."""

    def list_page(self, request: HttpRequest) -> HttpResponse:
        raise NotImplementedError

    def row_page(self, request: HttpRequest, row: Any) -> HttpResponse:
        raise NotImplementedError

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        if not self.has_view_permission(request):
            raise PermissionDenied
        return showing_bad_input(self.list_page)(request)

    def change_view(self, request: HttpRequest, object_id: str, *arguments: Any, **options: Any) -> HttpResponse:
        if not self.has_view_permission(request) or request.method == "POST":
            raise PermissionDenied
        if (row := self.get_object(request, object_id)) is None:
            raise Http404
        return showing_bad_input(self.row_page)(request, row=row)


def search_of(request: HttpRequest, labels: dict[str, str]) -> Search:
    """`labels` gives the column of each parameter."""
    period, first, last, after = map(request.GET.get, ("period", "from", "to", "after"))
    search = Search(
        tenant=chosen_tenant(request),
        first=parse_day(first, "from") if first else None,
        last=parse_day(last, "to") if last else None,
        labels=given(request, labels),
        any_id=request.GET.get("q", "").strip(),
        after=_position(after) if after else None,
    )
    if period or (first and last):
        days = Period.parse(period, first, last)
        return replace(search, first=days.first, last=days.last)
    return search


def given(request: HttpRequest, columns: dict[str, str]) -> dict[str, str]:
    chosen = {column: request.GET.get(parameter, "") for parameter, column in columns.items()}
    return {column: "" if value == NONE_KEY else value for column, value in chosen.items() if value}


def _position(text: str) -> Position:
    time, _, row_id = text.partition("_")
    try:
        return Position(values.moment(time), values.count(row_id))
    except BadInput:
        raise BadInput("is not a place in this list", "after") from None


def choice(request: HttpRequest, name: str, options: Iterable[str]) -> dict[str, Any]:
    """A drop-down filter. It keeps a value that came by a link, even one that it would not offer."""
    value = request.GET.get(name, "")
    return {"name": name, "value": value, "options": sorted({*options, value} - {""}, key=str.casefold)}


def tenant_and_skill_choices(request: HttpRequest, tenant: Tenant | None) -> list[dict[str, Any]]:
    runs = DailyRuns.objects.filter(tenant=tenant) if tenant else DailyRuns.objects.all()
    skills = runs.filter(runs__gt=0).values_list("skill_id", flat=True).distinct()[:MOST_CHOICES]
    return [choice(request, "tenant", Tenant.objects.values_list("slug", flat=True)), choice(request, "skill", skills)]


def render_list(
    request: HttpRequest,
    search: Search,
    find: Callable[[Search, int], Sequence[Any]],
    tabulate: Callable[[Sequence[Any]], Table],
    time: str,
    context: dict[str, Any],
) -> HttpResponse:
    size = DOWNLOAD_SIZE if request.GET.get("download") else PAGE_SIZE
    rows = find(search, size + 1)
    table = tabulate(rows[:size])
    context |= {"table": table, "search": search, "download_size": DOWNLOAD_SIZE}
    if len(rows) > size:
        last = rows[size - 1]
        context["older"] = f"{getattr(last, time):%Y-%m-%dT%H:%M:%S.%f}_{last.id}"
    if not rows:
        context |= first_call_context(request)
    return render_report(request, "usage/spend/ledger_list.html", table.title, context)
