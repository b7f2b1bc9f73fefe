"""The list of skills, and each skill's page."""

from typing import Any

from django.http import HttpRequest, HttpResponse

from usage.admin.charts import cost_per_run_chart, spend_chart
from usage.admin.overview import cost_per_run, label_table, skill_table, tenant_table, tokens_per_run
from usage.admin.pages import page
from usage.admin.reporting import SPEND_PERMISSION, first_call_context, render_report
from usage.admin.selection import Selection
from usage.replies import NONE_KEY
from usage.reports.overview import Overview
from usage.reports.summary import summary


@page("skill/", name="skill", permission=SPEND_PERMISSION)
def skill_page(request: HttpRequest) -> HttpResponse:
    selection = Selection.of(request)
    if skill := request.GET.get("skill"):
        return render_report(request, "usage/skill.html", skill, _skill_context(selection, skill))
    context = first_call_context(request) or {"selection": selection, "table": skill_table(selection)}
    return render_report(request, "usage/skills.html", "Skills", context)


def _skill_context(selection: Selection, skill: str) -> dict[str, Any]:
    tenant, period = selection.tenant, selection.period
    skill_id = "" if skill == NONE_KEY else skill
    overview = Overview(tenant, period, skill_id)
    days = overview.daily_by_model()
    parent = (tenant.slug, selection.link("admin:usage_tenant_change", tenant.id)) if tenant else None
    context = {
        "crumbs": [parent or ("Skills", selection.link("skill"))],
        "selection": selection,
        "keep": {"skill": skill},
        "overview": overview,
        "calls_url": selection.link("admin:usage_call_changelist", skill=skill),
        "runs_url": selection.link("admin:usage_run_changelist", skill=skill),
        "chart": spend_chart(days, selection, skill),
        "run_chart": cost_per_run_chart(days, overview.runs_by_day(), selection, skill),
        "tenants": None if tenant else tenant_table(overview, selection, skill),
        "phases": label_table("phase", overview, selection, skill),
        "models": label_table("model", overview, selection, skill),
    }
    for usual in summary(tenant, period).by_skill:
        if usual.skill_id == (skill_id or None):
            context |= {"usual": usual, "tokens_per_run": tokens_per_run(usual), "cost_per_run": cost_per_run(usual)}
    return context
