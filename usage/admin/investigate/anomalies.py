from collections.abc import Sequence

from django.http import HttpRequest, HttpResponse

from usage.admin.spend.ledger_lists import DOWNLOAD_SIZE, PAGE_SIZE, given, search_of
from usage.admin.widgets import tables
from usage.admin.widgets.pages import page
from usage.admin.widgets.reporting import render_report
from usage.admin.widgets.selection import Selection
from usage.admin.widgets.spend_tables import total_cost_cell
from usage.admin.widgets.tables import Cell, Column, Table
from usage.diagnostics.anomalies import NEWEST_FIRST, Anomaly, AnomalySearch
from usage.links import link
from usage.models import Run
from usage.replies import NONE_KEY

REASON_NAMES = {
    "aboveSkillAverage": "Above the skill's mean",
    "callTokens": "Large call",
    "runTokens": "Large run",
    "runCost": "Costly run",
}


@page("anomalies/", name="anomalies", permission="usage.view_call")
def anomalies_page(request: HttpRequest) -> HttpResponse:
    selection, reason = Selection.of(request), request.GET.get("reason")
    skill_id = given(request, {"skill": "skill_id"}).get("skill_id")
    search = AnomalySearch(selection.tenant, selection.period, reason, skill_id)
    found = search.runs.order_by(*NEWEST_FIRST).prefetch_related("tenant")
    if after := search_of(request, {}).after:
        found = found.filter(started_at__lte=after.time).exclude(started_at=after.time, id__gte=after.id)
    size = DOWNLOAD_SIZE if request.GET.get("download") else PAGE_SIZE
    runs = list(found[: size + 1])
    shown = runs[:size]
    context = {
        "selection": selection,
        "keep": {name: request.GET[name] for name in ("reason", "skill") if request.GET.get(name)},
        "reasons": REASON_NAMES,
        "table": _table(selection, shown, search.describe(shown)),
        "older": len(runs) > size and f"{shown[-1].started_at:%Y-%m-%dT%H:%M:%S.%f}_{shown[-1].id}",
    }
    return render_report(request, "usage/investigate/anomalies.html", "Anomalies", context)


def _table(selection: Selection, runs: Sequence[Run], anomalies: Sequence[Anomaly]) -> Table:
    columns = [
        tables.moment("Began"),
        Column("Run", style="ct-id"),
        *map(Column, ("Tenant", "Skill", "Severity")),
        tables.count("Tokens"),
        tables.money("Cost"),
        Column("Why", style="ct-why"),
    ]
    rows = [
        [
            run.started_at,
            Cell(run.run_id, link("admin:usage_run_change", run.id)),
            run.tenant.slug,
            _skill_cell(selection, run),
            anomaly.severity,
            run.total_tokens,
            total_cost_cell(run),
            " ".join(anomaly.explanations),
        ]
        for run, anomaly in zip(runs, anomalies, strict=True)
    ]
    empty = "No run stands out in this period. Choose a longer one, or lower a threshold."
    return Table("anomalies", "Runs that stand out, newest first", columns, rows, empty)


def _skill_cell(selection: Selection, run: Run) -> Cell:
    skill = run.skill_id or NONE_KEY
    return Cell(skill, selection.link("skill", tenant=run.tenant.slug, skill=skill))
