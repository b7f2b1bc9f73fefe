from collections.abc import Sequence

from django.contrib import admin
from django.http import HttpRequest, HttpResponse

from usage.admin.spend.calls import calls_in_order
from usage.admin.spend.ledger_lists import LedgerAdmin, render_list, search_of, tenant_and_skill_choices
from usage.admin.widgets import tables
from usage.admin.widgets.reporting import render_report
from usage.admin.widgets.spend_tables import FIGURE_COLUMNS, figure_cells, total_cost_cell
from usage.admin.widgets.tables import Cell, Column, Table
from usage.diagnostics.runs import run_recommendations
from usage.links import link
from usage.models import Call, Run
from usage.replies import NONE_KEY
from usage.reports.browsing import find_runs, most_expensive_runs
from usage.reports.cuts import lifelong_warnings, pruning_warnings
from usage.reports.totals import CALL_SUMS, totals_by


@admin.register(Run)
class RunAdmin(LedgerAdmin):
    def list_page(self, request: HttpRequest) -> HttpResponse:
        reach = self.reach(request)
        search = search_of(request, {"skill": "skill_id"}, reach=reach)
        context = {
            "choices": tenant_and_skill_choices(request, search.tenant, reach),
            "hint": "Whole id of a run",
            "warnings": pruning_warnings(search.period),
        }
        return render_list(
            request, search, find_runs, _run_table, "started_at", context, most_expensive=most_expensive_runs
        )

    def row_page(self, request: HttpRequest, row: Run) -> HttpResponse:
        slug, skill = row.tenant.slug, row.skill_id or NONE_KEY
        calls = Call.objects.filter(tenant=row.tenant, run_id=row.run_id, skill_id=row.skill_id)
        every_call = link("admin:usage_call_changelist", tenant=slug, run=row.run_id, skill=skill)
        phases = totals_by(calls.values("phase").annotate(**CALL_SUMS), lambda part: part["phase"] or NONE_KEY)
        phase_rows = [[phase, *figure_cells(figures, row.cost_usd)] for phase, figures in phases.items()]
        context = {
            "run": row,
            "warnings": lifelong_warnings(row.started_at),
            "recommendations": run_recommendations(row),
            "crumbs": [
                (slug, link("admin:usage_tenant_change", row.tenant_id)),
                (skill, link("skill", tenant=slug, skill=skill)),
            ],
            "calls": calls_in_order(calls, ("phase", "step_name"), every_call),
            "phases": Table("phases", "By phase", [Column("Phase"), *FIGURE_COLUMNS], phase_rows),
            "other_skills": Run.objects.filter(tenant=row.tenant, run_id=row.run_id).exclude(id=row.id)[:20],
        }
        return render_report(request, "usage/spend/run.html", row.run_id, context)


def _run_table(runs: Sequence[Run]) -> Table:
    columns = [
        tables.moment("Began"),
        Column("Run", style="ct-id"),
        *map(Column, ("Tenant", "Skill")),
        *map(tables.count, ("Calls", "Input", "Output")),
        tables.money("Cost"),
    ]
    rows = [
        [
            run.started_at,
            Cell(run.run_id, link("admin:usage_run_change", run.id)),
            *(run.tenant.slug, run.skill_id, run.calls, run.input_tokens, run.output_tokens),
            total_cost_cell(run),
        ]
        for run in runs
    ]
    return Table("runs", "Runs", columns, rows, empty="No run matches. Clear a filter, or widen the dates.")
