from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse

from usage import values
from usage.access import Reach
from usage.admin.spend.call_export import exported_calls
from usage.admin.spend.call_page import call_context
from usage.admin.spend.ledger_lists import (
    MOST_CHOICES,
    LedgerAdmin,
    choice,
    render_list,
    search_of,
    tenant_and_skill_choices,
)
from usage.admin.widgets import tables
from usage.admin.widgets.reporting import render_report
from usage.admin.widgets.tables import Cell, Column, Table
from usage.ledger.dimensions import BASE_MODEL, MODEL, SKILL
from usage.links import link
from usage.models import Call
from usage.models.calls import Status
from usage.prices.names import base_models, used_models
from usage.replies import NONE_KEY
from usage.reports.browsing import find_calls, most_expensive_calls, total_of_calls
from usage.reports.cuts import pruning_warnings
from usage.reports.filters import parse_filters
from usage.reports.searches import MARKS, Search

MOST_IN_ORDER = 200
_TITLES = {"tenant": "Tenant", "skill_id": "Skill", "user_id": "User", "phase": "Phase", "step_name": "Step"}
# Each drop-down's parameter, by the dimension that it filters.
_DROP_DOWNS = {SKILL.name: "skill", "provider": "provider", BASE_MODEL.name: "model"}
_Bases = dict[tuple[str, str], str]


@admin.register(Call)
class CallAdmin(LedgerAdmin):
    def list_page(self, request: HttpRequest) -> HttpResponse:
        reach = self.reach(request)
        bases = base_models(reach)
        search = replace(search_of(request, {}, reach=reach), labels=_filters(request, bases), mark=_mark(request))
        choices = _choices(request, search, reach, bases)
        search = _with_typed_name(search, choices, bases)
        context: dict[str, Any] = {
            "choices": choices,
            "hint": "Whole id of a call, run, case or user",
            "pinned": _pinned(search),
        }
        if not request.GET.get("download"):
            total = total_of_calls(search)
            context |= {"total": total, "total_needs_dates": total is None, "warnings": pruning_warnings(search.period)}
        options: dict[str, Any] = {"most_expensive": most_expensive_calls, "export": exported_calls}
        return render_list(request, search, find_calls, call_table, "called_at", context, **options)

    def row_page(self, request: HttpRequest, row: Call) -> HttpResponse:
        return render_report(request, "usage/spend/call.html", row.external_id, call_context(row))


def _filters(request: HttpRequest, bases: _Bases) -> dict[str, str]:
    """The API's filters, except that a model's usual name finds its calls under all its names."""
    query = request.GET.dict()
    model = query.get(MODEL.name)
    if model and (model in bases.values() or all(name != model for _, name in bases)):
        query[BASE_MODEL.name] = query.pop(MODEL.name)
    return parse_filters(query)


def _choices(request: HttpRequest, search: Search, reach: Reach, bases: _Bases) -> list[dict[str, Any]]:
    used = [*bases, *used_models(reach).filter(model=None).values_list("provider", "name")[:MOST_CHOICES]]
    choices = {
        each["name"]: each
        for each in (
            *tenant_and_skill_choices(request, search.tenant, reach),
            choice(request, "provider", (provider for provider, _ in used)),
            choice(request, "model", (bases.get(model, model[1]) for model in used)),
        )
    }
    for dimension, parameter in _DROP_DOWNS.items():
        value = (search.labels[dimension] or NONE_KEY) if dimension in search.labels else ""
        options = sorted({*choices[parameter]["options"], value} - {""}, key=str.casefold)
        choices[parameter] |= {"value": value, "options": options}
    return [*choices.values(), {"name": "cost", "value": search.mark, "options": MARKS}]


def _with_typed_name(search: Search, choices: Sequence[dict[str, Any]], bases: _Bases) -> Search:
    """Turn a skill, provider or model that was typed into the search box into a filter."""
    options = {each["name"]: each["options"] for each in choices}
    for dimension, parameter in _DROP_DOWNS.items():
        if dimension not in search.labels and search.any_id in options[parameter]:
            return replace(search, labels=search.labels | {dimension: search.any_id}, any_id="")
    if search.any_id and MODEL.name not in search.labels and any(name == search.any_id for _, name in bases):
        return replace(search, labels=search.labels | {MODEL.name: search.any_id}, any_id="")
    return search


def _pinned(search: Search) -> list[dict[str, str]]:
    """The filters that came in the URL and have no drop-down."""
    pinned = []
    for dimension, value in search.chosen.items():
        if dimension.name not in _DROP_DOWNS:
            name = "reportedModel" if dimension is MODEL else dimension.name
            pinned.append({"name": name, "title": dimension.title, "value": value or NONE_KEY})
    return pinned


def _mark(request: HttpRequest) -> str:
    """The chosen mark, such as "unpriced". Links send `unpriced=1`, and the drop-down `cost=unpriced`."""
    for mark in MARKS:
        if request.GET.get("cost") == mark or values.optional(mark, values.boolean, request.GET.get(mark)):
            return mark
    return ""


def call_table(calls: Sequence[Call]) -> Table:
    table = _table(calls, "Calls", ("tenant", "user_id", "skill_id", "phase"))
    return replace(table, empty="No call matches. Clear a filter, or widen the dates.")


def calls_in_order(calls: QuerySet[Call], labels: Sequence[str], every_call: str) -> Table:
    """The calls of a run or a case, oldest first. `every_call` is the URL of the full list."""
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
    bases = base_models() if calls else {}
    rows = [
        [
            call.called_at,
            Cell(call.external_id, link("admin:usage_call_change", call.id)),
            *(call.tenant.slug if label == "tenant" else getattr(call, label) for label in labels),
            bases.get((call.provider, call.model), call.model),
            *(call.input_tokens, call.output_tokens, cost_cell(call)),
        ]
        for call in calls
    ]
    return Table("calls", title, columns, rows)


def cost_cell(call: Call) -> Cell:
    remarks = [
        call.get_status_display() if call.status != Status.OK else "",
        call.get_unpriced_reason_display(),
        "approximate" if call.approximate else "",
        "disputed" if call.disputed else "",
        "retried" if call.superseded else "",
    ]
    return Cell(call.cost_usd, remark=", ".join(filter(None, remarks)).capitalize())
