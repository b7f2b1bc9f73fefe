"""The pages that say why spend changed and how to spend less."""

from typing import Any

from django.http import HttpRequest, HttpResponse

from usage.admin.investigate import analysis_tables
from usage.admin.widgets.pages import page
from usage.admin.widgets.reporting import render_report
from usage.admin.widgets.selection import Selection
from usage.errors import BadInput
from usage.reports.cache import GROUPINGS, cache_report
from usage.reports.cuts import pruning_warnings
from usage.reports.explain import explain
from usage.reports.retries import retries
from usage.reports.spend import MOST_ROWS
from usage.reports.what_if import choices, what_if

PERMISSION = "usage.view_call"


@page("explain/", name="explain", permission=PERMISSION, for_limited_logins=True)
def explain_page(request: HttpRequest) -> HttpResponse:
    selection = Selection.of(request)
    report = explain(selection.whose, selection.period)
    largest = abs(report.drivers[0].change_usd)
    bars = [(driver, round(abs(driver.change_usd) * 100 / largest) if largest else 0) for driver in report.drivers]
    context = {
        "report": report,
        "bars": bars,
        "contributors": analysis_tables.contributors(report, selection),
        "table": analysis_tables.changes(report, selection),
        "warnings": report.warnings,
    }
    return _page(request, "explain", "Why spend changed", selection, **context)


@page("cache/", name="cache", permission=PERMISSION, for_limited_logins=True)
def cache_page(request: HttpRequest) -> HttpResponse:
    selection = Selection.of(request)
    limit = MOST_ROWS if request.GET.get("download") else analysis_tables.ROWS_SHOWN
    report = cache_report(selection.whose, selection.period, request.GET.get("groupBy") or "day", limit)
    context = {"report": report, "groupings": GROUPINGS, "keep": {"groupBy": report.group_by}}
    table = analysis_tables.cache_savings(report, selection)
    return _page(request, "cache", "What caching saved", selection, table=table, warnings=report.warnings, **context)


@page("retries/", name="retries", permission=PERMISSION, for_limited_logins=True)
def retries_page(request: HttpRequest) -> HttpResponse:
    selection = Selection.of(request)
    report = retries(selection.whose, selection.period)
    table = analysis_tables.attempts(report, selection)
    return _page(request, "retries", "What retries cost", selection, report=report, table=table)


@page("what-if/", name="what-if", permission=PERMISSION, for_limited_logins=True)
def what_if_page(request: HttpRequest) -> HttpResponse:
    selection = Selection.of(request)
    asked = {name: request.GET.get(name, "").strip() for name in ("model", "provider", "skill", "phase")}
    context: dict[str, Any] = {"asked": asked, "keep": {name: value for name, value in asked.items() if value}}
    offered = choices(selection.whose, selection.period, selection.reach)
    # What was chosen under another tenant or period still applies, so the form must show it.
    skills, phases = (
        {*names, asked[field]} - {""} for field, names in (("skill", offered.skills), ("phase", offered.phases))
    )
    context["choices"] = offered._replace(skills=sorted(skills), phases=sorted(phases))
    if asked["model"]:
        context["warnings"] = pruning_warnings(selection.period)
        work = asked["skill"] or None, asked["phase"] or None
        try:
            context["report"] = what_if(selection.whose, selection.period, asked["model"], *work, asked["provider"])
        except BadInput as error:
            context["error"] = error.reason
    return _page(request, "what_if", "What another model would cost", selection, **context)


def _page(request: HttpRequest, name: str, title: str, selection: Selection, **context: Any) -> HttpResponse:
    return render_report(request, f"usage/investigate/{name}.html", title, {"selection": selection, **context})
