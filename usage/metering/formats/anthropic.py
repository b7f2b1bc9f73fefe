"""Anthropic's Messages. Its `input_tokens` leaves out cache reads and writes."""

from typing import Any

from usage.metering.counts import Counts, Reading
from usage.metering.formats.fields import first, label, part, parts
from usage.metering.formats.openai import charge
from usage.metering.fragment import Fragment


def read(fragment: Fragment) -> Reading:
    usage = fragment["usage"]
    counts = _counts(usage)
    advisors: list[Fragment] = []
    # The top level holds the `message` iterations only.
    for iteration in parts(usage, "iterations"):
        kind, model = label(iteration, "type"), label(iteration, "model")
        if kind == "advisor_message" and model not in ("", fragment.get("model")):
            advisors.append(_advisor(iteration, label(usage, "service_tier")))
        elif kind in ("compaction", "advisor_message"):
            counts += _counts(iteration)
    return Reading(counts, service_tier=served_by(usage), charged_usd=charge(usage), advisors=tuple(advisors))


def served_by(usage: dict[str, Any]) -> str:
    return "fast" if usage.get("speed") == "fast" else label(usage, "service_tier")


def _advisor(iteration: dict[str, Any], service_tier: str) -> Fragment:
    usage = {"input_tokens": 0} | iteration | {"service_tier": service_tier, "iterations": []}
    return {"model": iteration["model"], "usage": usage}


def _counts(usage: dict[str, Any]) -> Counts:
    split = part(usage, "cache_creation")
    write_1h = first(split, "ephemeral_1h_input_tokens")
    write = first(usage, "cache_creation_input_tokens") or first(split, "ephemeral_5m_input_tokens") + write_1h
    cached = first(usage, "cache_read_input_tokens")
    return Counts(
        input=first(usage, "input_tokens") + cached + write,
        output=first(usage, "output_tokens"),
        cache_read=cached,
        cache_write=write,
        cache_write_1h=write_1h,
        reasoning=first(part(usage, "output_tokens_details"), "thinking_tokens"),
        web_searches=first(part(usage, "server_tool_use"), "web_search_requests"),
    )
