"""The formats that providers answer in, and how a library's counts are completed from one of them."""

from typing import Protocol

from usage.metering.counts import Reading, fuller
from usage.metering.formats import (
    anthropic,
    audio,
    bedrock,
    cohere,
    gemini,
    images,
    interactions,
    invoke_model,
    ocr,
    ollama,
    openai,
    perplexity,
    vertex_embeddings,
)
from usage.metering.formats.accounting import numbers_by_path, unread_names
from usage.metering.fragment import Fragment


class Format(Protocol):
    def recognises(self, fragment: Fragment) -> bool: ...

    def read(self, fragment: Fragment) -> Reading: ...


# By the key that holds their usage. The first to recognise a fragment reads it, so the narrower shapes come first.
_FORMATS: dict[str, tuple[Format, ...]] = {
    "usage_metadata": (gemini,),
    "usage": (anthropic, bedrock, cohere, interactions, audio, perplexity, images, openai),
}
_WITHOUT_USAGE: tuple[Format, ...] = (cohere, ollama, ocr, vertex_embeddings, invoke_model, audio)


def read(fragment: Fragment) -> Reading:
    """A shape that no format recognises has no counts, and all of its numbers are unread."""
    for key, candidates in _FORMATS.items():
        if key in fragment:
            for candidate in candidates:
                if candidate.recognises(fragment):
                    return candidate.read(fragment)
    for candidate in _WITHOUT_USAGE:
        if candidate.recognises(fragment):
            return candidate.read(fragment)
    usage_key = "usage" if "usage" in fragment else "usage_metadata"
    return Reading(unread=unread_names(numbers_by_path(fragment, usage_key)))


def read_usage_object(usage: Fragment, model: str) -> Reading:
    """A provider's own usage object, as a library passes it on: whole, or only what the library has no field for."""
    if gemini.recognises({"usage_metadata": usage}):
        return read({"usage_metadata": usage, "model": model})
    reading = read({"usage": usage, "model": model})
    if reading.counts is None:
        return read({"usage": {**usage, "input_tokens": 0, "total_tokens": 0}, "model": model})
    return reading


def complete(reading: Reading, original: Reading) -> Reading:
    """Add to a library's reading what it dropped of the provider's own, such as 1-hour cache writes and searches."""
    if original.counts is None:
        return reading
    reading.counts = fuller(reading.counts, original.counts) if reading.counts else original.counts
    reading.service_tier = original.service_tier or reading.service_tier
    reading.region = original.region or reading.region
    reading.advisors += original.advisors
    if original.charged_usd is not None:
        reading.charged_usd = original.charged_usd
    if original.unread:
        reading.unread = unread_names([*reading.unread, *original.unread])
    return reading
