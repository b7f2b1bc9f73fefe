"""The admin's home page."""

from typing import Any

from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.urls import path

from usage.access import administrators_addresses
from usage.admin.spend.overview import spend_context, sync_context, tenant_table, top_skills
from usage.admin.widgets.pages import render_page, showing_bad_input, urlpatterns
from usage.admin.widgets.reporting import first_call_context, render_report
from usage.admin.widgets.selection import Selection, spend_reach


def dashboard(request: HttpRequest) -> HttpResponse:
    """Every login lands here, so a user who may not see spend gets a page too, without figures."""
    if spend_reach(request).is_empty:
        return render_page(request, "usage/spend/no_spend.html", "Welcome", {"contacts": administrators_addresses()})
    selection = Selection.of(request)
    context = first_call_context(request) or _figures(request, selection)
    return render_report(request, "usage/spend/dashboard.html", "Dashboard", context | sync_context(request))


def _figures(request: HttpRequest, selection: Selection) -> dict[str, Any]:
    context = spend_context(request, selection)
    tenants = None if selection.tenant else tenant_table(context["overview"], selection)
    return context | {"tenants": tenants, "skills": top_skills(context["overview"], selection)}


urlpatterns.append(path("", admin.site.admin_view(showing_bad_input(dashboard)), name="dashboard"))
