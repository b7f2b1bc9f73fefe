"""What the lists of calls and of runs share. Django's own list counts rows and pages by offset, so it is not used."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse

from usage import values
from usage.access import EVERY_TENANT, Reach, Whose, rows_of
from usage.admin.widgets.limited import LimitedAdmin
from usage.admin.widgets.pages import ReadOnlyAdmin, render_page, showing_bad_input, viewed_row
from usage.admin.widgets.reporting import first_call_context
from usage.admin.widgets.selection import carry_in_menu, chosen_tenant
from usage.admin.widgets.tables import Table, download_pages
from usage.errors import BadInput, shown
from usage.models import DailyRuns
from usage.period import Period, parse_day
from usage.replies import NONE_KEY
from usage.reports.browsing import UNKNOWN_COST
from usage.reports.searches import CostPosition, Position, Search

PAGE_SIZE = 50
DOWNLOAD_SIZE = 10_000
"""How many rows of a CSV are in memory at a time."""
MOST_CHOICES = 500

Find = Callable[[Search, int], Sequence[Any]]
Tabulate = Callable[[Sequence[Any]], Table]


class LedgerAdmin(LimitedAdmin, ReadOnlyAdmin):
    """Base of the admins of calls and runs. A subclass renders its own list page and detail page."""

    def list_page(self, request: HttpRequest) -> HttpResponse:
        raise NotImplementedError

    def row_page(self, request: HttpRequest, row: Any) -> HttpResponse:
        raise NotImplementedError

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        if not self.has_view_permission(request):
            raise PermissionDenied
        return showing_bad_input(self.list_page)(request)

    def change_view(self, request: HttpRequest, object_id: str, *arguments: Any, **options: Any) -> HttpResponse:
        if request.method == "POST":
            raise PermissionDenied
        return showing_bad_input(self.row_page)(request, row=viewed_row(self, request, object_id))


def search_of(
    request: HttpRequest, labels: dict[str, str], in_order_of_time: bool = True, reach: Reach = EVERY_TENANT
) -> Search:
    """The search that the URL asks for. `labels` maps each URL parameter to its column."""
    period, first, last, after = map(request.GET.get, ("period", "from", "to", "after"))
    by_cost = sorts_by_cost(request)
    tenant = chosen_tenant(request, reach)
    search = Search(
        tenant=tenant or reach,
        first=parse_day(first, "from") if first else None,
        last=parse_day(last, "to") if last else None,
        labels=given(request, labels),
        any_id=request.GET.get("q", "").strip(),
        after=_position(after) if after and in_order_of_time and not by_cost else None,
    )
    carry_in_menu(request, tenant)
    # No index has the order of costs, so sorting by them needs a period to read.
    if period or (first and last) or (by_cost and not first):
        days = Period.parse(period, first, last)
        return replace(search, first=days.first, last=days.last)
    return search


def sorts_by_cost(request: HttpRequest) -> bool:
    order = request.GET.get("sort")
    if order and order != "cost":
        raise BadInput(f"must be cost or empty, not {shown(order)}", "sort")
    return bool(order)


def given(request: HttpRequest, columns: dict[str, str]) -> dict[str, str]:
    chosen = {column: request.GET.get(parameter, "") for parameter, column in columns.items()}
    return {column: "" if value == NONE_KEY else value for column, value in chosen.items() if value}


def _position(text: str) -> Position:
    time, _, row_id = text.partition("_")
    try:
        return Position(values.moment(time), values.count(row_id))
    except BadInput:
        raise BadInput("is not a place in this list", "after") from None


def cost_position(text: str) -> CostPosition:
    cost, _, row_id = text.partition("_")
    try:
        return CostPosition(values.money(cost) if cost else UNKNOWN_COST, values.count(row_id))
    except BadInput:
        raise BadInput("is not a place in this list", "after") from None


def time_place(row: Any, time: str) -> str:
    """The value of `after` for the page that follows this row."""
    return f"{getattr(row, time):%Y-%m-%dT%H:%M:%S.%f}_{row.id}"


def cost_place(row: Any) -> str:
    """The value of `after` for the page that follows this row, in a list that is sorted by cost."""
    return f"_{row.id}" if row.cost_usd is None else f"{row.cost_usd:f}_{row.id}"


def choice(request: HttpRequest, name: str, options: Iterable[str]) -> dict[str, Any]:
    """A drop-down filter. It keeps a value from the URL, even one that is not among the options."""
    value = request.GET.get(name, "")
    return {"name": name, "value": value, "options": sorted({*options, value} - {""}, key=str.casefold)}


def tenant_and_skill_choices(request: HttpRequest, tenant: Whose, reach: Reach = EVERY_TENANT) -> list[dict[str, Any]]:
    runs = rows_of(DailyRuns.objects.all(), tenant)
    skills = runs.filter(runs__gt=0).values_list("skill_id", flat=True).distinct()[:MOST_CHOICES]
    return [choice(request, "tenant", reach.slugs()), choice(request, "skill", skills)]


def render_list(
    request: HttpRequest,
    search: Search,
    find: Find,
    tabulate: Tabulate,
    time: str,
    context: dict[str, Any],
    *,
    most_expensive: Callable[[Search, CostPosition | None, int], Sequence[Any]] | None = None,
    export: Tabulate | None = None,
) -> HttpResponse:
    """`export` builds the CSV's table, if that has more columns than the page's."""
    if name := request.GET.get("download"):
        if name != tabulate([]).name:
            raise BadInput(f"This page has no table {shown(name)}.")
        return download_pages(map(export or tabulate, every_page(search, find, time)), search.first, search.last)
    if most_expensive and sorts_by_cost(request):
        after = request.GET.get("after")
        rows = most_expensive(search, cost_position(after) if after else None, PAGE_SIZE + 1)
        context["by_cost"] = True
    else:
        rows = find(search, PAGE_SIZE + 1)
    table = tabulate(rows[:PAGE_SIZE])
    context |= {"table": table, "search": search}
    if len(rows) > PAGE_SIZE:
        last = rows[PAGE_SIZE - 1]
        context["older"] = cost_place(last) if context.get("by_cost") else time_place(last, time)
    if not rows:
        context |= first_call_context(request)
    return render_page(request, "usage/spend/ledger_list.html", table.title, context)


def every_page(search: Search, find: Find, time: str) -> Iterator[Sequence[Any]]:
    search = replace(search, after=None)
    while len(rows := find(search, DOWNLOAD_SIZE)) == DOWNLOAD_SIZE:
        yield rows
        search = replace(search, after=Position(getattr(rows[-1], time), rows[-1].id))
    yield rows
