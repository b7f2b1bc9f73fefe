"""Gemini's Interactions. Its counts mean what those of generateContent do, under other names."""

from usage.metering.counts import Reading
from usage.metering.formats import gemini
from usage.metering.formats.accounting import Fields
from usage.metering.formats.fields import part
from usage.metering.fragment import Fragment

FIELDS = Fields(
    "usage",
    {
        "prompt": ["total_input_tokens"],
        "tool_use": ["total_tool_use_tokens"],
        "answer": ["total_output_tokens"],
        "thoughts": ["total_thought_tokens", "total_reasoning_tokens"],
        "total": ["total_tokens"],
        "cached": ["total_cached_tokens"],
        "searches": ["grounding_tool_count.google_search.count"],
    },
    gemini.modality_paths(
        ["input_tokens_by_modality", "tool_use_tokens_by_modality"],
        ["cached_tokens_by_modality"],
        ["output_tokens_by_modality"],
        "tokens",
    ),
    free=["initial_input_tokens"],
)


def recognises(fragment: Fragment) -> bool:
    usage = part(fragment, "usage")
    if "input_tokens" in usage or "prompt_tokens" in usage:
        return False
    return "total_input_tokens" in usage or "total_output_tokens" in usage


def read(fragment: Fragment) -> Reading:
    found, unread = FIELDS.place(fragment)
    counts = gemini.counts_of(found, has_prompt="total_input_tokens" in fragment["usage"])
    return Reading(counts, unread=unread)
