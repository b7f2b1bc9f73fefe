from collections.abc import Iterator, Sequence
from decimal import Decimal

from django.contrib import admin
from django.db.models import Q
from django.db.models.functions import Collate
from django.http import HttpRequest, HttpResponse

from usage.access import rows_of
from usage.admin.spend.calls import calls_in_order
from usage.admin.spend.ledger_lists import (
    DOWNLOAD_SIZE,
    PAGE_SIZE,
    LedgerAdmin,
    choice,
    cost_place,
    cost_position,
    search_of,
)
from usage.admin.widgets import tables
from usage.admin.widgets.reporting import render_report
from usage.admin.widgets.spend_tables import FIGURE_COLUMNS, figure_cells, total_cost_cell
from usage.admin.widgets.tables import Cell, Column, Table
from usage.days import day_of
from usage.links import link
from usage.models import Call, Case
from usage.period import ONE_DAY, midnight
from usage.prices.names import base_models
from usage.replies import NONE_KEY
from usage.reports.cuts import lifelong_warnings, pruning_warnings
from usage.reports.searches import CostPosition, Search
from usage.reports.totals import CALL_SUMS, Row, totals_by

BREAKDOWNS = {"skill_id": "Skill", "step_name": "Step", "model": "Model"}


@admin.register(Case)
class CaseAdmin(LedgerAdmin):
    def list_page(self, request: HttpRequest) -> HttpResponse:
        reach = self.reach(request)
        search, after = search_of(request, {}, in_order_of_time=False, reach=reach), request.GET.get("after")
        if request.GET.get("download"):
            return tables.download_pages(map(_case_table, _every_page(search)), search.first, search.last)
        cases = _page(search, cost_position(after) if after else None, PAGE_SIZE + 1)
        context = {
            "table": _case_table(cases[:PAGE_SIZE]),
            "search": search,
            "warnings": pruning_warnings(search.period),
            "tenants": choice(request, "tenant", reach.slugs()),
            "cheaper": cost_place(cases[PAGE_SIZE - 1]) if len(cases) > PAGE_SIZE else "",
            "download_title": "Every row that matches",
        }
        return render_report(request, "usage/spend/cases.html", "Cases", context)

    def row_page(self, request: HttpRequest, row: Case) -> HttpResponse:
        calls = Call.objects.filter(tenant=row.tenant, case_id=row.case_id)
        sums, bases = list(calls.values(*BREAKDOWNS, "provider").annotate(**CALL_SUMS)), base_models()
        for part in sums:
            part["model"] = bases.get((part["provider"], part["model"]), part["model"])
        breakdowns = {column: _breakdown(sums, column, row.cost_usd) for column in BREAKDOWNS}
        every_call = link("admin:usage_call_changelist", tenant=row.tenant.slug, case=row.case_id)
        context = {
            "case": row,
            "warnings": lifelong_warnings(row.started_at),
            "crumbs": [("Cases", link("admin:usage_case_changelist"))],
            "user_url": link("users", tenant=row.tenant.slug, user=row.user_id, to=day_of(row.ended_at)),
            "calls": calls_in_order(calls, ("skill_id", "step_name"), every_call),
            **breakdowns,
        }
        return render_report(request, "usage/spend/case.html", row.case_id, context)


def _page(search: Search, after: CostPosition | None, limit: int) -> list[Case]:
    cases = rows_of(Case.objects.all(), search.tenant)
    if text := search.any_id:
        # The columns' own collation folds the case of ASCII letters only.
        cases = cases.alias(case=Collate("case_id", "default"), user=Collate("user_id", "default"))
        cases = cases.filter(Q(case__icontains=text) | Q(user__icontains=text))
    if search.first:
        cases = cases.filter(ended_at__gte=midnight(search.first))
    if search.last:
        cases = cases.filter(started_at__lt=midnight(search.last + ONE_DAY))
    if after:
        cases = cases.filter(Q(cost_usd__lt=after.cost) | Q(id__lt=after.id), cost_usd__lte=after.cost)
    return list(cases.prefetch_related("tenant").order_by("-cost_usd", "-id")[:limit])


def _every_page(search: Search) -> Iterator[list[Case]]:
    after = None
    while len(cases := _page(search, after, DOWNLOAD_SIZE)) == DOWNLOAD_SIZE:
        yield cases
        after = CostPosition(cases[-1].cost_usd, cases[-1].id)
    yield cases


def _case_table(cases: Sequence[Case]) -> Table:
    columns = [
        Column("Case", style="ct-id"),
        *map(Column, ("Tenant", "User")),
        tables.moment("Last call"),
        *map(tables.count, ("Calls", "Tokens")),
        tables.money("Cost"),
    ]
    rows = [
        [
            Cell(case.case_id, link("admin:usage_case_change", case.id)),
            *(case.tenant.slug, case.user_id, case.ended_at, case.calls, case.total_tokens),
            total_cost_cell(case),
        ]
        for case in cases
    ]
    empty = "No case matches. A call belongs to a case when it has a caseId, or a session in Langfuse."
    return Table("cases", "Most expensive first, each over its whole life", columns, rows, empty=empty)


def _breakdown(sums: Sequence[Row], column: str, whole: Decimal) -> Table:
    title = BREAKDOWNS[column]
    parts = totals_by(sums, lambda part: part[column] or NONE_KEY)
    rows = [[name, *figure_cells(figures, whole)] for name, figures in parts.items()]
    return Table(f"by-{title.lower()}", f"By {title.lower()}", [Column(title), *FIGURE_COLUMNS], rows, limit=20)
