"""Anthropic's Messages. Its `input_tokens` leaves out cache reads and writes."""

from typing import Any

from msgspec.structs import replace

from usage.metering.counts import Counts, Reading
from usage.metering.doubts import REFUSAL
from usage.metering.formats.accounting import Fields, Found, under, unread_names
from usage.metering.formats.fields import label, part, region_of, served_by
from usage.metering.formats.openai import CHARGE_FIELDS, charge
from usage.metering.fragment import Fragment
from usage.metering.refusals import BILLED_CATEGORIES, FALLBACKS, FREE_CATEGORIES, UNSTATED, fell_back
from usage.metering.usage_objects import added, objects

__all__ = ["FIELDS", "read", "recognises", "served_by"]

_OWN_KEYS = frozenset(
    {"cache_creation_input_tokens", "cache_creation", "iterations", "server_tool_use"}
    | {"service_tier", "speed", "inference_geo"}
)
_OPENAI_KEYS = frozenset({"prompt_tokens", "completion_tokens", "input_tokens_details", "input_token_details"})
_SPELLINGS = {
    "input": ["input_tokens"],
    "output": ["output_tokens"],
    "total": ["total_tokens"],
    "cache_read": ["cache_read_input_tokens"],
    "cache_write": ["cache_creation_input_tokens"],
    "cache_write_5m": ["cache_creation.ephemeral_5m_input_tokens"],
    "cache_write_1h": ["cache_creation.ephemeral_1h_input_tokens"],
    "reasoning": ["output_tokens_details.thinking_tokens"],
    "searches": ["server_tool_use.web_search_requests"],
}
_FREE = [*CHARGE_FIELDS, "server_tool_use.web_fetch_requests", "server_tool_use.tool_search_requests"]
_ITERATION = Fields("usage", _SPELLINGS, free=_FREE)
# The top-level counts include the first two kinds of iteration. `read` adds the others.
_ITERATIONS = under(["iterations"], "message", "fallback_message", "compaction", "advisor_message")
FIELDS = Fields("usage", _SPELLINGS, free=[*_FREE, *under(_ITERATIONS, *_ITERATION.paths)])


def recognises(fragment: Fragment) -> bool:
    usage = part(fragment, "usage")
    if _OWN_KEYS.isdisjoint(usage) or not _OPENAI_KEYS.isdisjoint(usage):
        return False
    return "input_tokens" in usage or "output_tokens" in usage


def read(fragment: Fragment) -> Reading:
    usage = fragment["usage"]
    found, unread = FIELDS.place(fragment)
    counts = _counts(found)
    if found["total"] > counts.total:
        unread = unread_names([*unread, "total_tokens"])
    reading = Reading(
        counts + _beside_the_attempts(fragment) if "iterations" in usage else counts,
        service_tier=served_by(usage),
        charged_usd=charge(usage),
        advisors=tuple(
            _advisor(each, usage) for each in objects(usage.get("iterations")) if _is_advisor(each, fragment)
        ),
        unread=unread,
        region=region_of(usage),
    )
    if fell_back(usage):
        _take_attempts(reading, fragment, counts)
    return reading


def _is_advisor(iteration: Fragment, fragment: Fragment) -> bool:
    """Whether it is the work of another model, whose rates it pays."""
    is_another = label(iteration, "model") not in ("", fragment.get("model"))
    return is_another and label(iteration, "type") == "advisor_message"


def _beside_the_attempts(fragment: Fragment) -> Counts:
    """The model's own work that the top-level counts leave out."""
    counts = Counts()
    for iteration in objects(fragment["usage"]["iterations"]):
        if label(iteration, "type") in ("compaction", "advisor_message") and not _is_advisor(iteration, fragment):
            counts += _counts(_ITERATION.place({"usage": iteration})[0])
    return counts


def _take_attempts(reading: Reading, fragment: Fragment, top_level: Counts) -> None:
    """After a fallback the call is the attempt that answered. Each billed one before it is a call of its own."""
    usage = fragment["usage"]
    *declined, answering = _attempts(usage)
    if FALLBACKS not in fragment or not all("model" in attempt for attempt in declined):
        reading.unread = unread_names([*reading.unread, "iterations"])
        return
    reading.model = label(answering, "model")
    answered = _counts(_ITERATION.place({"usage": answering})[0])
    if (answered.input, answered.output) != (top_level.input, top_level.output):
        # A gateway adds up all the attempts.
        reading.counts = replace(answered, web_searches=top_level.web_searches) + _beside_the_attempts(fragment)
    categories = fragment[FALLBACKS] if len(fragment[FALLBACKS]) == len(declined) else [UNSTATED] * len(declined)
    for attempt, category in zip(declined, categories, strict=True):
        if attempt.get("output_tokens") or category in BILLED_CATEGORIES:
            reading.advisors += (_advisor(attempt, usage) | {"refusal": category},)
        elif category not in FREE_CATEGORIES:
            reading.doubt = REFUSAL


def _attempts(usage: Fragment) -> list[Fragment]:
    """Each model's iterations added up, in the order in which they were tried."""
    attempts: list[Fragment] = []
    for iteration in objects(usage["iterations"]):
        if label(iteration, "type") not in ("message", "fallback_message"):
            continue
        if attempts and attempts[-1].get("model") == iteration.get("model"):
            attempts[-1] = added(attempts[-1], iteration)
        else:
            attempts.append(iteration)
    return attempts


def _advisor(iteration: dict[str, Any], whole: dict[str, Any]) -> Fragment:
    usage = {"input_tokens": 0} | iteration | {"service_tier": label(whole, "service_tier"), "iterations": []}
    if region := region_of(whole):
        usage["inference_geo"] = region
    return {"model": iteration["model"], "usage": usage}


def _counts(found: Found) -> Counts:
    cache_write = found["cache_write"] or found["cache_write_5m"] + found["cache_write_1h"]
    return Counts(
        input=found["input"] + found["cache_read"] + cache_write,
        output=found["output"],
        cache_read=found["cache_read"],
        cache_write=cache_write,
        cache_write_1h=found["cache_write_1h"],
        reasoning=found["reasoning"],
        web_searches=found["searches"],
    )
