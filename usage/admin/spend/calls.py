from collections.abc import Sequence
from dataclasses import replace

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse

from usage import values
from usage.admin.spend.call_page import call_context
from usage.admin.spend.ledger_lists import LedgerAdmin, choice, given, render_list, search_of, tenant_and_skill_choices
from usage.admin.widgets import tables
from usage.admin.widgets.reporting import render_report
from usage.admin.widgets.tables import Cell, Column, Table
from usage.links import link
from usage.models import Call, UsedModel
from usage.models.calls import Status
from usage.reports.browsing import MARKS, find_calls

LABELS = {"skill": "skill_id", "provider": "provider", "model": "model", "phase": "phase"}
IDS = {"run": "run_id", "case": "case_id", "user": "user_id", "request": "request_id"}
MOST_IN_ORDER = 200
_TITLES = {"tenant": "Tenant", "skill_id": "Skill", "phase": "Phase", "step_name": "Step"}


@admin.register(Call)
class CallAdmin(LedgerAdmin):
    def list_page(self, request: HttpRequest) -> HttpResponse:
        search = replace(search_of(request, LABELS), ids=given(request, IDS), mark=_mark(request))
        used = list(UsedModel.objects.values_list("provider", "name"))
        choices = [
            *tenant_and_skill_choices(request, search.tenant),
            choice(request, "provider", (provider for provider, _ in used)),
            choice(request, "model", (name for _, name in used)),
            {"name": "cost", "value": search.mark, "options": MARKS},
        ]
        # People type the name of a skill or a model into any search box.
        for named in choices:
            if named["name"] in LABELS and not named["value"] and search.any_id in named["options"]:
                search = replace(search, labels=search.labels | {LABELS[named["name"]]: search.any_id}, any_id="")
        context = {
            "choices": choices,
            "hint": "Whole id of a call, run, case or user",
            "pinned": {name: request.GET[name] for name in (*IDS, "phase") if request.GET.get(name)},
        }
        return render_list(request, search, find_calls, call_table, "called_at", context)

    def row_page(self, request: HttpRequest, row: Call) -> HttpResponse:
        return render_report(request, "usage/spend/call.html", row.external_id, call_context(row))


def _mark(request: HttpRequest) -> str:
    """Links say `unpriced=1`, and the drop-down `cost=unpriced`."""
    for mark in MARKS:
        if request.GET.get("cost") == mark or values.optional(mark, values.boolean, request.GET.get(mark)):
            return mark
    return ""


def call_table(calls: Sequence[Call]) -> Table:
    table = _table(calls, "Calls", ("tenant", "skill_id", "phase"))
    return replace(table, empty="No call matches. Clear a filter, or widen the dates.")


def calls_in_order(calls: QuerySet[Call], labels: Sequence[str], every_call: str) -> Table:
    """The calls of a run or a case. `every_call` is the address of the list that has them all."""
    first = list(calls.defer("fragment").order_by("called_at", "id")[: MOST_IN_ORDER + 1])
    title = "Calls, in order" if len(first) <= MOST_IN_ORDER else f"The first {MOST_IN_ORDER} calls"
    return replace(_table(first[:MOST_IN_ORDER], title, labels), more=every_call)


def _table(calls: Sequence[Call], title: str, labels: Sequence[str]) -> Table:
    columns = [
        tables.moment("Time"),
        Column("Call", style="ct-id"),
        *(Column(_TITLES[label]) for label in labels),
        Column("Model"),
        *map(tables.count, ("Input", "Output")),
        tables.money("Cost"),
    ]
    rows = [
        [
            call.called_at,
            Cell(call.external_id, link("admin:usage_call_change", call.id)),
            *(call.tenant.slug if label == "tenant" else getattr(call, label) for label in labels),
            *(call.model, call.input_tokens, call.output_tokens, cost_cell(call)),
        ]
        for call in calls
    ]
    return Table("calls", title, columns, rows)


def cost_cell(call: Call) -> Cell:
    remarks = [
        call.get_status_display() if call.status != Status.OK else "",
        call.get_unpriced_reason_display(),
        "approximate" if call.approximate else "",
        "retried" if call.superseded else "",
    ]
    return Cell(call.cost_usd, remark=", ".join(filter(None, remarks)).capitalize())
