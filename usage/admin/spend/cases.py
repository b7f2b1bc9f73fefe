from collections.abc import Sequence
from decimal import Decimal

from django.contrib import admin
from django.db.models import Q, QuerySet
from django.db.models.functions import Collate
from django.http import HttpRequest, HttpResponse

from usage import values
from usage.admin.spend.calls import calls_in_order
from usage.admin.spend.ledger_lists import DOWNLOAD_SIZE, PAGE_SIZE, LedgerAdmin, choice
from usage.admin.widgets import tables
from usage.admin.widgets.reporting import render_report
from usage.admin.widgets.selection import chosen_tenant
from usage.admin.widgets.spend_tables import FIGURE_COLUMNS, figure_cells, total_cost_cell
from usage.admin.widgets.tables import Cell, Column, Table
from usage.errors import BadInput
from usage.links import link
from usage.models import Call, Case, Tenant
from usage.period import ONE_DAY, midnight, parse_day
from usage.replies import NONE_KEY
from usage.reports.totals import CALL_SUMS, Row, totals_by

BREAKDOWNS = {"skill_id": "Skill", "step_name": "Step", "model": "Model"}


@admin.register(Case)
class CaseAdmin(LedgerAdmin):
    def list_page(self, request: HttpRequest) -> HttpResponse:
        size = DOWNLOAD_SIZE if request.GET.get("download") else PAGE_SIZE
        cases = list(_matching(request).prefetch_related("tenant").order_by("-cost_usd", "-id")[: size + 1])
        context = {
            "table": _case_table(cases[:size]),
            "tenants": choice(request, "tenant", Tenant.objects.values_list("slug", flat=True)),
            "cheaper": f"{cases[size - 1].cost_usd:f}_{cases[size - 1].id}" if len(cases) > size else "",
            "download_title": f"Up to {DOWNLOAD_SIZE:,} rows, from this page on",
        }
        return render_report(request, "usage/spend/cases.html", "Cases", context)

    def row_page(self, request: HttpRequest, row: Case) -> HttpResponse:
        calls = Call.objects.filter(tenant=row.tenant, case_id=row.case_id)
        sums = list(calls.values(*BREAKDOWNS).annotate(**CALL_SUMS))
        breakdowns = {column: _breakdown(sums, column, row.cost_usd) for column in BREAKDOWNS}
        every_call = link("admin:usage_call_changelist", tenant=row.tenant.slug, case=row.case_id)
        context = {
            "case": row,
            "crumbs": [("Cases", link("admin:usage_case_changelist"))],
            "users_cases": link("admin:usage_case_changelist", tenant=row.tenant.slug, q=row.user_id),
            "calls": calls_in_order(calls, ("skill_id", "step_name"), every_call),
            **breakdowns,
        }
        return render_report(request, "usage/spend/case.html", row.case_id, context)


def _matching(request: HttpRequest) -> QuerySet[Case]:
    cases = Case.objects.all()
    if tenant := chosen_tenant(request):
        cases = cases.filter(tenant=tenant)
    if text := request.GET.get("q", "").strip():
        # The columns' own collation knows the case of ASCII letters only.
        cases = cases.alias(case=Collate("case_id", "default"), user=Collate("user_id", "default"))
        cases = cases.filter(Q(case__icontains=text) | Q(user__icontains=text))
    if first := request.GET.get("from"):
        cases = cases.filter(ended_at__gte=midnight(parse_day(first, "from")))
    if last := request.GET.get("to"):
        cases = cases.filter(started_at__lt=midnight(parse_day(last, "to") + ONE_DAY))
    if after := request.GET.get("after"):
        cost, row_id = _position(after)
        cases = cases.filter(Q(cost_usd__lt=cost) | Q(id__lt=row_id), cost_usd__lte=cost)
    return cases


def _position(text: str) -> tuple[Decimal, int]:
    cost, _, row_id = text.partition("_")
    try:
        return values.money(cost), values.count(row_id)
    except BadInput:
        raise BadInput("is not a place in this list", "after") from None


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
    return Table("cases", "Dearest first, each over its whole life", columns, rows, empty=empty)


def _breakdown(sums: Sequence[Row], column: str, whole: Decimal) -> Table:
    title = BREAKDOWNS[column]
    parts = totals_by(sums, lambda part: part[column] or NONE_KEY)
    rows = [[name, *figure_cells(figures, whole)] for name, figures in parts.items()]
    return Table(f"by-{title.lower()}", f"By {title.lower()}", [Column(title), *FIGURE_COLUMNS], rows, limit=20)
