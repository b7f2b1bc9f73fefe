"""The list of skills, and each skill's page."""

from typing import Any

from django.http import HttpRequest, HttpResponse

from usage.admin.spend.last_runs import last_runs_context
from usage.admin.spend.overview import label_table, skill_table, tenant_table, tokens_per_run
from usage.admin.widgets.charts import cost_per_run_chart, spend_chart
from usage.admin.widgets.pages import page
from usage.admin.widgets.reporting import SPEND_PERMISSION, first_call_context, render_report
from usage.admin.widgets.selection import Selection
from usage.diagnostics.skill import LAST_RUNS
from usage.models import Tenant
from usage.replies import NONE_KEY
from usage.reports.cuts import one_snapshot
from usage.reports.overview import Overview, comparison_warnings
from usage.reports.summary import skill_summaries

MOST_SKILLS = 200


@page("skill/", name="skill", permission=SPEND_PERMISSION, for_limited_logins=True)
def skill_page(request: HttpRequest) -> HttpResponse:
    selection = Selection.of(request)
    if skill := request.GET.get("skill"):
        return render_report(request, "usage/spend/skill.html", skill, _skill_context(selection, skill))
    table = skill_table(Overview(selection.whose, selection.period), selection, MOST_SKILLS)
    context = {"selection": selection, "table": table, **first_call_context(request)}
    return render_report(request, "usage/spend/skills.html", "Skills", context)


@one_snapshot()
def _skill_context(selection: Selection, skill: str) -> dict[str, Any]:
    tenant, period = selection.tenant, selection.period
    skill_id = "" if skill == NONE_KEY else skill
    overview = Overview(selection.whose, period, skill_id)
    days = overview.daily_by_model()
    parent = (tenant.slug, selection.link("admin:usage_tenant_change", tenant.id)) if tenant else None
    context = {
        "crumbs": [parent or ("Skills", selection.link("skill"))],
        "selection": selection,
        "keep": {"skill": skill},
        "overview": overview,
        "comparison_warnings": comparison_warnings(selection.whose, period),
        "calls_url": selection.link("admin:usage_call_changelist", skill=skill),
        "runs_url": selection.link("admin:usage_run_changelist", skill=skill),
        "chart": spend_chart(days, selection, skill),
        "run_chart": cost_per_run_chart(days, overview.runs_by_day(), selection, skill),
        "tenants": None if tenant else tenant_table(overview, selection, skill),
        "phases": label_table("phase", overview, selection, skill),
        "models": label_table("model", overview, selection, skill),
    }
    if summaries := skill_summaries(selection.whose, period, skill_id):
        usual = summaries[0]
        context |= {"usual": usual, "tokens_per_run": tokens_per_run(usual), "cost_per_run": usual.cost_per_priced_run}
        # Thresholds and prices are a tenant's own, so advice is for the one that spends most on the skill.
        advised = tenant or Tenant.objects.get(id=next(iter(overview.by("tenant_id"))))
        context |= last_runs_context(advised, selection, [skill_id], LAST_RUNS)
    return context
