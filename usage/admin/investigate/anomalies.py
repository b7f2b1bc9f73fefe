from collections.abc import Sequence
from functools import partial

from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse

from usage.admin.spend.ledger_lists import PAGE_SIZE, every_page, given, search_of, time_place
from usage.admin.widgets import tables
from usage.admin.widgets.pages import page
from usage.admin.widgets.reporting import render_report
from usage.admin.widgets.selection import Selection
from usage.admin.widgets.spend_tables import total_cost_cell
from usage.admin.widgets.tables import Cell, Column, Table
from usage.diagnostics.anomalies import NEWEST_FIRST, Anomaly, AnomalySearch, LargeSkill
from usage.links import link
from usage.models import Run, Tenant
from usage.replies import NONE_KEY
from usage.reports.cuts import pruning_warnings
from usage.reports.searches import Search

REASON_NAMES = {
    "aboveSkillAverage": "Above the skill's mean",
    "callTokens": "Large call",
    "runTokens": "Large run",
    "runCost": "Costly run",
}


@page("anomalies/", name="anomalies", permission="usage.view_call", for_limited_logins=True)
def anomalies_page(request: HttpRequest) -> HttpResponse:
    selection, reason = Selection.of(request), request.GET.get("reason")
    skill_id = given(request, {"skill": "skill_id"}).get("skill_id")
    search = AnomalySearch(selection.whose, selection.period, reason, skill_id)
    # One skill's ordinary runs would otherwise fill the page.
    folds = not reason and skill_id is None
    large = _large_skills(selection, search.large_skills() if folds else [])
    place = search_of(request, {}, reach=selection.reach)

    def table_of(runs: Sequence[Run]) -> Table:
        return _table(selection, runs, search.describe(runs))

    if request.GET.get("download") == "anomalies":
        pages = every_page(place, partial(_newest, search.runs), "started_at")
        return tables.download_pages(map(table_of, pages), *selection.period.days)
    runs = _newest(search.unusual_runs() if folds else search.runs, place, PAGE_SIZE + 1)
    context = {
        "selection": selection,
        "keep": {name: request.GET[name] for name in ("reason", "skill") if request.GET.get(name)},
        "reasons": REASON_NAMES,
        "warnings": pruning_warnings(selection.period),
        "large_skills": large,
        "table": table_of(runs[:PAGE_SIZE]),
        "older": len(runs) > PAGE_SIZE and time_place(runs[PAGE_SIZE - 1], "started_at"),
    }
    return render_report(request, "usage/investigate/anomalies.html", "Anomalies", context)


def _newest(runs: QuerySet[Run], place: Search, limit: int) -> list[Run]:
    if after := place.after:
        runs = runs.filter(started_at__lte=after.time).exclude(started_at=after.time, id__gte=after.id)
    return list(runs.order_by(*NEWEST_FIRST).prefetch_related("tenant")[:limit])


def _large_skills(selection: Selection, skills: Sequence[LargeSkill]) -> Table:
    slugs = dict(Tenant.objects.filter(id__in=[skill.tenant_id for skill in skills]).values_list("id", "slug"))
    rows = []
    for skill in skills:
        name, slug = skill.skill_id or NONE_KEY, slugs[skill.tenant_id]
        its_runs = Cell(skill.runs_above, selection.link("anomalies", tenant=slug, skill=name))
        its_page = Cell(name, selection.link("skill", tenant=slug, skill=name))
        rows.append([its_page, slug, its_runs, skill.runs, skill.mean_tokens])
    counts = map(tables.count, ("Runs above a threshold", "All runs", "Tokens per run"))
    columns = [Column("Skill", style="ct-name"), Column("Tenant"), *counts]
    return Table("large-skills", "Skills whose ordinary runs pass a threshold", columns, rows, stacks=True)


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
    return Table("anomalies", "Runs that stand out, newest first", columns, rows, empty, stacks=True)


def _skill_cell(selection: Selection, run: Run) -> Cell:
    skill = run.skill_id or NONE_KEY
    return Cell(skill, selection.link("skill", tenant=run.tenant.slug, skill=skill))
