"""What the pages that read the ledger have in common."""

import json
from typing import Any

from django.http import HttpRequest, HttpResponse
from django.urls import reverse

from usage.admin.widgets.pages import render_page
from usage.admin.widgets.selection import SPEND_PERMISSION as SPEND_PERMISSION
from usage.admin.widgets.tables import download
from usage.api.calls import EXAMPLE_CALL
from usage.models import DailySpend


def render_report(
    request: HttpRequest, template: str, title: str, context: dict[str, Any], status: int = 200
) -> HttpResponse:
    """The page, or one of the tables in its context as CSV."""
    return download(request, context.values()) or render_page(request, template, title, context, status)


def first_call_context(request: HttpRequest) -> dict[str, Any]:
    if DailySpend.objects.exists():
        return {}
    return {"first_call": {"url": request.build_absolute_uri(reverse("api-calls")), "body": json.dumps(EXAMPLE_CALL)}}
