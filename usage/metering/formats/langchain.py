"""LangChain's `usage_metadata`. It is already inclusive, whoever the provider was."""

from typing import Any

from usage.metering.counts import Counts, Reading, nonzero
from usage.metering.formats.anthropic import served_by
from usage.metering.formats.fields import first, part
from usage.metering.formats.openai import charge
from usage.metering.fragment import Fragment

_TIER_PREFIXES = ("priority", "flex")


def read(fragment: Fragment) -> Reading:
    usage, raw = fragment["usage_metadata"], part(fragment, "usage")
    inputs, outputs = part(usage, "input_token_details"), part(usage, "output_token_details")
    prompt = first(usage, "input_tokens")
    write_1h = first(inputs, "ephemeral_1h_input_tokens")
    # LangChain sets `cache_creation` to 0 when it has the split, but earlier releases gave both.
    write = max(_detail(inputs, "cache_creation"), first(inputs, "ephemeral_5m_input_tokens") + write_1h)
    counts = Counts(
        input=prompt,
        output=max(first(usage, "output_tokens"), first(usage, "total_tokens") - prompt),
        cache_read=_detail(inputs, "cache_read"),
        cache_write=write,
        cache_write_1h=write_1h,
        reasoning=_detail(outputs, "reasoning"),
        web_searches=first(part(raw, "server_tool_use"), "web_search_requests"),
        other=nonzero(inputAudio=first(inputs, "audio"), outputAudio=first(outputs, "audio")),
    )
    prefixed = next((tier for tier in _TIER_PREFIXES if any(key.startswith(tier) for key in inputs | outputs)), "")
    tier = served_by(raw) or fragment.get("service_tier") or prefixed
    return Reading(counts, service_tier=tier, charged_usd=charge(raw))


def _detail(details: dict[str, Any], key: str) -> int:
    return first(details, key, *(f"{tier}_{key}" for tier in _TIER_PREFIXES))
