"""A call as the API shows it, and as it is described to those who send one."""

from datetime import datetime
from decimal import Decimal
from typing import Any, Literal

import msgspec

from usage.metering.units import UNITS
from usage.models import Call
from usage.replies import Reply


class Usage(Reply, kw_only=True):
    """Inclusive counts: input holds cache reads and writes, and output holds reasoning."""

    input_tokens: int = 0
    output_tokens: int = 0
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0
    cache_write1h_tokens: int = 0
    reasoning_tokens: int = 0
    web_searches: int = 0


class _CallFields(Reply, kw_only=True):
    id: str | None = None
    tenant: str | None = None
    called_at: datetime | None = None
    provider: str | None = None
    model: str | None = None
    service_tier: str | None = None
    status: Literal["ok", "error", "aborted", "cacheHit"] = "ok"
    skill_id: str | None = None
    run_id: str | None = None
    phase: str | None = None
    step_name: str | None = None
    case_id: str | None = None
    user_id: str | None = None
    request_id: str | None = None
    reservation_id: str | None = None
    reported_cost_usd: Decimal | None = None
    latency_ms: int | None = None
    prompt_chars: int | None = None
    response_chars: int | None = None
    truncated: bool | None = None
    payload_summary: dict[str, Any] | None = None
    metadata: dict[str, Any] | None = None
    response_id: str | None = None
    tags: dict[str, str] | None = None
    inference_region: str | None = None


class SentCall(_CallFields, kw_only=True):
    """Give either `usage`, or as `response` the provider's body or its stream events."""

    usage: Usage | None = None
    response: dict[str, Any] | list[Any] | None = None


class StoredCall(_CallFields, kw_only=True):
    usage: dict[str, int] | None
    cost_usd: Decimal | None
    cost_input_usd: Decimal | None
    cost_output_usd: Decimal | None
    cost_basis: str | None
    unpriced_reason: str | None
    tier: str | None
    source: str
    requested_model: str | None
    model_assumed: bool
    flags: list[str]
    recommendations: list[Any]
    unread_fields: list[str] = msgspec.field(default_factory=list)
    list_cost_usd: Decimal | None = None
    updated_at: datetime | msgspec.UnsetType = msgspec.UNSET
    """With `updatedSince`: when it was stored or last changed."""


_TEXTS = (
    *("provider", "model", "requested_model", "service_tier", "status", "source", "cost_basis", "unpriced_reason"),
    *("skill_id", "phase", "step_name", "case_id", "user_id", "request_id", "reservation_id", "response_id"),
)
_AS_STORED = (
    *("called_at", "cost_usd", "cost_input_usd", "cost_output_usd", "reported_cost_usd", "model_assumed", "flags"),
    *("latency_ms", "prompt_chars", "response_chars", "truncated", "payload_summary", "metadata"),
)


def stored_call(call: Call, tenant: str, tier: str | None) -> StoredCall:
    fields: dict[str, Any] = {name: getattr(call, name) or None for name in _TEXTS}
    fields |= {name: getattr(call, name) for name in _AS_STORED}
    return StoredCall(
        id=call.external_id,
        tenant=tenant,
        run_id=call.named_run_id or None,
        usage=_usage(call),
        tier=tier,
        inference_region=call.region or None,
        recommendations=call.recommendations or [],
        tags=call.tags or {},
        unread_fields=call.unread_fields or [],
        list_cost_usd=call.cost_usd if call.list_cost_usd is None else call.list_cost_usd,
        **fields,
    )


def _usage(call: Call) -> dict[str, int] | None:
    counts = call.counts
    if counts is None:
        return None
    return {
        "inputTokens": counts.input,
        "outputTokens": counts.output,
        "totalTokens": counts.total,
        "cacheReadTokens": counts.cache_read,
        "cacheWriteTokens": counts.cache_write,
        "cacheWrite1hTokens": counts.cache_write_1h,
        "reasoningTokens": counts.reasoning,
        "webSearches": counts.web_searches,
        **{UNITS[unit].count_field: quantity for unit, quantity in (counts.other or {}).items()},
    }
