"""The admin's home page."""

from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.urls import path

from usage.admin.overview import spend_context
from usage.admin.pages import render_page, showing_bad_input, urlpatterns
from usage.admin.reporting import SPEND_PERMISSION, first_call_context, render_report
from usage.admin.selection import Selection


def dashboard(request: HttpRequest) -> HttpResponse:
    """Every login lands here, so one that may not see spend gets a page too, without figures."""
    if not request.user.has_perm(SPEND_PERMISSION):
        return render_page(request, "usage/no_spend.html", "Welcome", {})
    selection = Selection.of(request)
    context = first_call_context(request) or spend_context(selection)
    return render_report(request, "usage/dashboard.html", "Dashboard", context)


urlpatterns.append(path("", admin.site.admin_view(showing_bad_input(dashboard)), name="dashboard"))
