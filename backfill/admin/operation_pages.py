"""Choose a scope, see the preview, apply."""

from functools import partial
from typing import Any

from django.contrib import messages
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect

from backfill import jobs
from backfill.admin.tables import outcome_tables, recent_jobs
from backfill.operations import OPERATIONS, REPRICE, Operation
from backfill.planning import LARGE, is_large
from backfill.previewing import preview
from backfill.scope import Scope
from backfill.tasks import enqueue
from usage.admin.widgets.pages import page
from usage.admin.widgets.reporting import render_report
from usage.links import link
from usage.management.base import existing_tenant
from usage.models import Tenant, UsedModel
from usage.prices.store import book_version

VIEW, APPLY = "usage.view_call", "usage.change_price"


def require_apply(request: HttpRequest) -> None:
    if not request.user.has_perm(APPLY):
        raise PermissionDenied


def operation_page(request: HttpRequest, operation: Operation) -> HttpResponse:
    narrowing = map(request.GET.get, ("model", "from", "to")) if operation is REPRICE else ()
    scope = Scope.parse(existing_tenant(request.GET.get("tenant") or None), *narrowing)
    if request.method == "POST":
        return _start(request, operation, scope)
    context = {
        "operation": operation,
        "scope": scope,
        "narrows": operation is REPRICE,
        "slugs": Tenant.objects.values_list("slug", flat=True),
        "model_names": UsedModel.objects.order_by("name").values_list("name", flat=True).distinct()[:500],
        "jobs": recent_jobs(operation.kind),
        **(_preview(operation, scope) if request.GET else {}),
    }
    return render_report(request, "backfill/operation.html", operation.title, context)


def _preview(operation: Operation, scope: Scope) -> dict[str, Any]:
    context = {"action": link(operation.name, **scope.query), "book": book_version()}
    if is_large(operation, scope):
        return context | {"more_than": LARGE}
    outcome = preview(operation, scope)
    return context | {"outcome": outcome, **outcome_tables(outcome)}


def _start(request: HttpRequest, operation: Operation, scope: Scope) -> HttpResponse:
    dry_run = "apply" not in request.POST
    if not dry_run:
        require_apply(request)
        if request.POST.get("book") not in (None, str(book_version())):
            messages.warning(request, "Prices have changed since that preview, so nothing was applied. Look again.")
            return redirect(link(operation.name, **{"tenant": "", **scope.query}))
    backfill = jobs.start(operation, scope, request.user.get_username(), dry_run=dry_run)
    enqueue(backfill)
    return redirect("backfill-job", backfill.pk)


for _operation in OPERATIONS.values():
    page(f"{_operation.name}/", name=_operation.name, permission=VIEW)(partial(operation_page, operation=_operation))
