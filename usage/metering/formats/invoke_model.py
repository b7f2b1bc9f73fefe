"""Bedrock's InvokeModel, for bodies with no usage object: Llama's and Titan's counts, or Bedrock's own metrics."""

from usage.metering.counts import Counts, Reading
from usage.metering.formats.accounting import Fields
from usage.metering.fragment import Fragment

_OWN_KEYS = frozenset({"invocation_metrics", "prompt_token_count", "input_text_token_count"})
FIELDS = Fields(
    "invocation_metrics",
    {
        "input": ["input_token_count", "prompt_token_count", "input_text_token_count"],
        "output": ["output_token_count"],
        "output_in_body": ["generation_token_count"],
        "cache_read": ["cache_read_input_token_count"],
        "cache_write": ["cache_write_input_token_count"],
    },
    free=["invocation_latency", "first_byte_latency"],
)


def recognises(fragment: Fragment) -> bool:
    return not _OWN_KEYS.isdisjoint(fragment)


def read(fragment: Fragment) -> Reading:
    found, unread = FIELDS.place(fragment)
    counts = Counts(
        input=found["input"] + found["cache_read"] + found["cache_write"],
        output=found["output"] or found["output_in_body"],
        cache_read=found["cache_read"],
        cache_write=found["cache_write"],
    )
    return Reading(counts if counts.total else None, unread=unread)
