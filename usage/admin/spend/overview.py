"""The tables and figures that the dashboard, a tenant's page and a skill's page have in common."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from django.http import HttpRequest
from django.utils import timezone

from usage.access import Whose, reach_of, rows_of
from usage.admin.widgets import tables
from usage.admin.widgets.charts import spend_chart
from usage.admin.widgets.selection import Selection
from usage.admin.widgets.spend_tables import share_of, total_cost_cell
from usage.admin.widgets.tables import Cell, Column, Table
from usage.alerts.rights import alerts_within
from usage.billing.forecast import fixed_costs
from usage.budgets.overview import standings
from usage.formatting import signed_dollars
from usage.ledger.dimensions import BASE_MODEL, SKILL
from usage.ledger.horizon import missing_calls_warning
from usage.links import link
from usage.models import Alert, Budget, Tenant
from usage.replies import NONE_KEY
from usage.reports.cuts import one_snapshot
from usage.reports.explain import Explanation, explain_drivers
from usage.reports.overview import Compared, Overview, costliest_cases, days_in_use, forecast
from usage.reports.summary import SkillSummary, skill_summaries
from usage.reports.totals import OTHER
from usage.sources.langfuse.syncing import sync_health

TOP = 8
MOST_CAUSES = 3
# A skill is listed as a cause only if its change is above this share of the largest one.
LEAST_CAUSE = Decimal("0.05")
_SPEND_COLUMNS = [tables.money("Cost"), tables.share("Share"), Column("Change", signed_dollars, "ct-number")]
_NO_CASES = "No case in this period. Send a caseId with each call to see what a conversation or ticket costs."


@one_snapshot()
def spend_context(request: HttpRequest, selection: Selection) -> dict[str, Any]:
    overview = Overview(selection.whose, selection.period)
    explanation = explain_drivers(selection.whose, selection.period)
    elsewhere = None if overview.total.now.calls else days_in_use(selection.whose)
    expected = forecast(selection.whose, timezone.now())
    fixed, lacking_rates = fixed_costs(selection.whose, expected.month)
    return {
        "selection": selection,
        "days_in_use": elsewhere and Selection(selection.tenant, elsewhere),
        "overview": overview,
        "explanation": explanation,
        "comparison_warnings": explanation.warnings,
        "causes": _causes(explanation, selection),
        "forecast": expected,
        "fixed_usd": fixed,
        "lacking_rates": lacking_rates,
        "month_end": None if expected.month_end is None else expected.month_end + fixed,
        "chart": spend_chart(overview.daily_by_model(), selection),
        "models": label_table("model", overview, selection),
        "cases": _case_table(selection),
        **watch_context(request, selection.whose),
    }


def _causes(explanation: Explanation, selection: Selection) -> list[dict[str, Any]]:
    """The skills that moved most, each with its own main driver."""
    largest = explanation.by_skill[:MOST_CAUSES] if explanation.previous_cost_usd else []
    moved = [skill for skill in largest if abs(skill.change_usd) > abs(largest[0].change_usd) * LEAST_CAUSE]
    return [
        {
            "skill": _skill_cell(skill.skill_id, selection),
            "change": skill.change_usd,
            "driver": skill.main_cause,
        }
        for skill in moved
    ]


def _skill_cell(skill: str | None, selection: Selection) -> Cell:
    if skill == OTHER:
        return Cell(skill, selection.link("explore", groupBy=SKILL.name))
    return Cell(skill or NONE_KEY, selection.link("skill", skill=skill or NONE_KEY))


def _spend_cells(part: Compared, overview: Overview) -> list[Any]:
    return [total_cost_cell(part.now), share_of(part.now, overview.total.now.cost_usd), part.change]


def _breakdown(name: str, column: str, overview: Overview, first_cell: Callable[[Any], Cell], more: str = "") -> Table:
    rows = [
        [first_cell(key), part.now.calls, *_spend_cells(part, overview)] for key, part in overview.by(column).items()
    ]
    columns = [Column(name.title(), style="ct-name"), tables.count("Calls"), *_SPEND_COLUMNS]
    return Table(f"{name}s", f"{name.title()}s", columns, rows, limit=TOP, more=more)


def tenant_table(overview: Overview, selection: Selection, skill: str | None = None) -> Table:
    """Spend by tenant. Each row links to the tenant's page, or to `skill` within the tenant."""
    slugs = dict(Tenant.objects.values_list("id", "slug"))

    def tenant_cell(tenant_id: int) -> Cell:
        slug = slugs[tenant_id]
        if skill:
            return Cell(slug, selection.link("skill", tenant=slug, skill=skill))
        return Cell(slug, selection.link("admin:usage_tenant_change", tenant_id))

    more = "" if skill else selection.link("admin:usage_tenant_changelist")
    return _breakdown("tenant", "tenant_id", overview, tenant_cell, more)


def top_skills(overview: Overview, selection: Selection) -> Table:
    return _breakdown("skill", "skill_id", overview, lambda key: _skill_cell(key, selection), selection.link("skill"))


def label_table(label: str, overview: Overview, selection: Selection, skill: str | None = None) -> Table:
    """Spend by model or by phase. Each row links to its calls."""
    more = selection.link("explore", groupBy=BASE_MODEL.name if label == "model" else label, skillId=skill)

    def label_cell(key: str) -> Cell:
        if key == OTHER:
            return Cell(key, more)
        name = key or NONE_KEY
        return Cell(name, selection.link("admin:usage_call_changelist", skill=skill, **{label: name}))

    return _breakdown(label, label, overview, label_cell, more)


def skill_table(overview: Overview, selection: Selection, limit: int) -> Table:
    """Every skill, with what a run of it costs."""
    parts = overview.by("skill_id")
    columns = [
        Column("Skill", style="ct-name"),
        *map(tables.count, ("Runs", "Calls", "Tokens per run")),
        tables.money("Cost per run"),
        Column("Trend"),
        *_SPEND_COLUMNS,
    ]
    rows = [
        [
            _skill_cell(skill.skill_id, selection),
            *(skill.runs, skill.calls, tokens_per_run(skill), skill.cost_per_priced_run, skill.trend),
            *_spend_cells(parts.get(skill.skill_id or "", Compared()), overview),
        ]
        for skill in skill_summaries(selection.whose, selection.period)
    ]
    return Table("skills", "Skills, most expensive first", columns, rows, limit=limit, stacks=True)


def tokens_per_run(skill: SkillSummary) -> int | None:
    return round(skill.total_tokens / skill.runs) if skill.runs else None


def _case_table(selection: Selection) -> Table:
    columns = [Column("Case", style="ct-name"), Column("Tenant"), tables.count("Calls"), tables.money("Whole cost")]
    rows = [
        [
            Cell(case.case_id, link("admin:usage_case_change", case.id)),
            *(case.tenant.slug, case.calls, total_cost_cell(case)),
        ]
        for case in costliest_cases(selection.whose, selection.period, TOP)
    ]
    more, warning = selection.link("admin:usage_case_changelist"), missing_calls_warning(selection.period.start)
    return Table("cases", "Most expensive cases", columns, rows, _NO_CASES, more=more, warning=warning)


MOST_SHOWN = 4


def watch_context(request: HttpRequest, tenant: Whose) -> dict[str, Any]:
    context: dict[str, Any] = {}
    if not (reach := reach_of(request.user, "usage.view_alert")).is_empty:
        alerts = rows_of(alerts_within(Alert.objects.filter(acknowledged_at=None), reach), tenant)
        # "critical" sorts before "warning".
        context |= {"alerts": list(alerts.order_by("severity", "-id")[:MOST_SHOWN]), "open_alerts": alerts.count()}
    if not (reach := reach_of(request.user, "usage.view_budget")).is_empty:
        context["standings"] = standings(tenant, reach)[:MOST_SHOWN]
        context["has_own_budgets"] = isinstance(tenant, Tenant) and Budget.objects.filter(tenant=tenant).exists()
    return context


def sync_context(request: HttpRequest) -> dict[str, Any]:
    syncs = sync_health() if request.user.has_perm("usage.view_langfuseproject") else []
    return {"syncs": syncs, "sync_needs_attention": any(sync.needs_attention for sync in syncs)}
