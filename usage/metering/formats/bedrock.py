"""Bedrock's Converse, and Nova's own body. Its input leaves out the cache, unless its total shows otherwise."""

from usage.metering.counts import Counts, Reading
from usage.metering.formats.accounting import Fields, unread_names
from usage.metering.formats.fields import part
from usage.metering.fragment import Fragment

_OWN_KEYS = frozenset(
    {"cache_read_input_tokens", "cache_write_input_tokens", "cache_details"}
    | {"cache_read_input_token_count", "cache_write_input_token_count"}
)
_OPENAI_KEYS = frozenset({"prompt_tokens", "completion_tokens", "input_tokens_details"})
FIELDS = Fields(
    "usage",
    {
        "input": ["input_tokens"],
        "output": ["output_tokens"],
        "total": ["total_tokens"],
        "cache_read": ["cache_read_input_tokens", "cache_read_input_token_count"],
        "cache_write": ["cache_write_input_tokens", "cache_write_input_token_count"],
        "cache_write_1h": ["cache_details.1h.input_tokens"],
        "reasoning": ["output_tokens_details.thinking_tokens"],
    },
    free=["cache_details.5m.input_tokens"],
)


def recognises(fragment: Fragment) -> bool:
    usage = part(fragment, "usage")
    if _OWN_KEYS.isdisjoint(usage) or not _OPENAI_KEYS.isdisjoint(usage):
        return False
    return "input_tokens" in usage or "output_tokens" in usage


def read(fragment: Fragment) -> Reading:
    found, unread = FIELDS.place(fragment)
    prompt, cached = found["input"], found["cache_read"] + found["cache_write"]
    is_inclusive = found["total"] == prompt + found["output"] and cached <= prompt
    counts = Counts(
        input=prompt if is_inclusive else prompt + cached,
        output=found["output"],
        cache_read=found["cache_read"],
        cache_write=found["cache_write"],
        cache_write_1h=found["cache_write_1h"],
        reasoning=found["reasoning"],
    )
    if found["total"] > counts.total:
        unread = unread_names([*unread, "total_tokens"])
    return Reading(counts, unread=unread)
