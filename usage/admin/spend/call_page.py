"""One call: what it used, what it paid, and where it belongs."""

import json
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from usage.admin.widgets import tables
from usage.admin.widgets.tables import Cell, Column, Table
from usage.days import day_of, local, zone_name
from usage.formatting import exact_dollars
from usage.ledger.dimensions import TAG_PREFIX
from usage.links import link
from usage.metering.units import UNITS
from usage.models import Call, Run, UsedModel
from usage.models.calls import CostBasis, Status

FLAGS = {
    "approximate": (
        "Approximate",
        "Part of this call has no rate of its own, rests on a guess, or could not be placed, so the bill may differ.",
    ),
    "disputed": ("Disputed", "The source's estimate differs from the catalogue's cost, which is the one that counts."),
    "impossible_counts": (
        "Impossible counts",
        "A part is larger than its whole, such as more cached tokens than input. It is priced as the whole at most.",
    ),
    "incomplete": ("Incomplete stream", "The stream ended before its final counts, so more may have been billed."),
    "superseded": ("Retried", "A later attempt at the same request replaced this one. It was billed, so it counts."),
    "model_assumed": ("Model assumed", "The source named no model, so a default was used."),
    "truncated": ("Truncated", "The caller reported that the text was cut short."),
}
CONTENTS = {"hasSourceData": "source data", "hasTranscript": "a transcript", "hasRawJson": "raw JSON"}


def call_context(call: Call) -> dict[str, Any]:
    run = Run.objects.filter(tenant=call.tenant, run_id=call.run_id, skill_id=call.skill_id).first()
    used = UsedModel.objects.filter(provider=call.provider, name=call.model).first()
    summary = call.payload_summary or {}
    return {
        "call": call,
        "crumbs": [("Calls", link("admin:usage_call_changelist"))],
        "facts": [(name, cell) for name, cell in _facts(call, run) if cell.value],
        "counts": [(name, value) for name, value in _counts(call) if value],
        "flags": _flags(call),
        "lines": _lines(call),
        "model_id": used and used.model_id,
        "lines_are_the_cost": call.cost_basis == CostBasis.PRICE_BOOK and call.status != Status.CACHE_HIT,
        "summary": summary,
        "contents": _contents(summary),
        "sections": _sections(summary),
        "metadata": call.metadata and json.dumps(call.metadata, indent=2, ensure_ascii=False),
    }


def _flags(call: Call) -> list[tuple[str, str]]:
    flags = [meaning for flag, meaning in FLAGS.items() if getattr(call, flag)]
    if call.unread_fields:
        names = ", ".join(call.unread_fields)
        flags.append(("Unread usage", f"We cannot read these counts, and any of them may have a price: {names}."))
    return flags


def _facts(call: Call, run: Run | None) -> Iterator[tuple[str, Cell]]:
    slug = call.tenant.slug

    def with_its_calls(parameter: str, value: str) -> Cell:
        return Cell(value, link("admin:usage_call_changelist", tenant=slug, **{parameter: value}))

    yield "Time", Cell(f"{local(call.called_at):%Y-%m-%d %H:%M:%S} {zone_name()}")
    yield "Tenant", Cell(slug, link("admin:usage_tenant_change", call.tenant_id))
    yield "Skill", Cell(call.skill_id, link("skill", tenant=slug, skill=call.skill_id))
    yield "Run", Cell(call.named_run_id, link("admin:usage_run_change", run.id) if run else "")
    yield "Phase", Cell(call.phase)
    yield "Step", Cell(call.step_name)
    yield "Case", with_its_calls("case", call.case_id)
    yield "End user", Cell(call.user_id, link("users", tenant=slug, user=call.user_id, to=day_of(call.called_at)))
    yield "Request", with_its_calls("request", call.request_id)
    for key, value in (call.tags or {}).items():
        yield f"Tag {key}", with_its_calls(f"{TAG_PREFIX}{key}", value)
    yield "Response", Cell(call.response_id)
    yield "Provider", with_its_calls("provider", call.provider)
    yield "Model", with_its_calls("model", call.model)
    yield "Requested model", Cell(call.requested_model)
    yield "Service tier", Cell(call.service_tier)
    yield "Region", Cell(call.region)
    yield "Status", Cell(call.get_status_display())
    yield "Source", Cell(call.get_source_display())
    yield "Stored", Cell(f"{local(call.stored_at):%Y-%m-%d %H:%M:%S} {zone_name()}")


def _counts(call: Call) -> Iterator[tuple[str, int | None]]:
    yield "Input tokens", call.input_tokens
    yield "… read from cache", call.cache_read_tokens
    yield "… written to cache", call.cache_write_tokens
    yield "… written for 1 hour", call.cache_write_1h_tokens
    yield "Output tokens", call.output_tokens
    yield "… reasoning", call.reasoning_tokens
    yield "Web searches", call.web_searches
    yield from ((UNITS[unit].label, quantity) for unit, quantity in (call.other_units or {}).items())
    yield "Prompt characters", call.prompt_chars
    yield "Response characters", call.response_chars


def _lines(call: Call) -> Table | None:
    counts = call.counts
    if call.rate_card is None or counts is None:
        return None
    lines = call.rate_card.as_rates().lines(counts)
    columns = [
        Column("Item"),
        tables.count("Quantity"),
        Column("Rate", exact_dollars, "ct-number"),
        tables.count("Per"),
        Column("Amount", exact_dollars, "ct-number"),
    ]
    rows = [
        [UNITS[unit].label, quantity, Cell(rate, remark="No rate" if rate is None else ""), UNITS[unit].per, amount]
        for unit, quantity, rate, amount in lines
    ]
    total = sum((line.amount or 0 for line in lines), Decimal(0))
    return Table(
        "cost", "Cost, line by line", columns, rows, "It used nothing.", footer=["Total", None, None, None, total]
    )


def _contents(summary: dict[str, Any]) -> str:
    return ", ".join(words for flag, words in CONTENTS.items() if summary.get(flag))


def _sections(summary: dict[str, Any]) -> Table | None:
    whole = summary.get("totalChars")
    rows = [
        [
            section.get("name") or section.get("role"),
            section.get("chars"),
            section["chars"] / whole if whole and "chars" in section else None,
            _contents(section),
        ]
        for section in summary.get("sections", [])
    ]
    columns = [Column("Section"), tables.count("Characters"), tables.share("Share"), Column("Contains")]
    return Table("sections", "Sections of the prompt", columns, rows, limit=50) if rows else None
