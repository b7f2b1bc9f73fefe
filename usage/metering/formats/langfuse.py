"""Langfuse's `usageDetails`.

Its keys are meant to be separate buckets, but each integration spells them in its own way and some let them overlap.
A key's spelling says whether it usually lies inside the plain input or output. A total from the sender overrules that.
"""

import re
from itertools import product
from typing import NamedTuple

from usage import values
from usage.metering.counts import Counts, Reading, nonzero
from usage.metering.formats.fields import first, part
from usage.metering.fragment import Fragment, snake_case

Usage = dict[str, int]

_TIERS = ("priority", "flex")
_INPUT = ("input", "input_tokens", "prompt_tokens", "prompt_token_count", "input_token_count")
_OUTPUT = ("output", "output_tokens", "completion_tokens", "candidates_token_count", "output_token_count")
_TOTAL = ("total_tokens", "total_token_count", "total")
_SEARCHES = ("web_search_queries", "grounding_queries", "web_search_requests")

_READ_BESIDE = ("input_cache_read", "input_cached_tokens", "cache_read_input_tokens", "input_cache_read_tokens")
_READ_INSIDE = (
    "cached_content_token_count",
    "cached_tokens",
    "cache_read_tokens",
    "cache_read.input_tokens",
    "prompt_cache_hit_tokens",
)
_WRITE_BESIDE = ("cache_creation_input_tokens", "cache_write_input_tokens", "input_cache_write_tokens")
_WRITE_INSIDE = ("input_cache_write", "cache_write.input_tokens", "cache_creation.input_tokens")
_WRITE_5M = ("input_cache_creation_5m", "input_ephemeral_5m_input_tokens", "cache_creation_ephemeral_5m_input_tokens")
_WRITE_1H = ("input_cache_creation_1h", "input_ephemeral_1h_input_tokens", "cache_creation_ephemeral_1h_input_tokens")
_REASONING_BESIDE = ("output_reasoning", "output_reasoning_tokens", "reasoning_tokens", "thoughts_token_count")
_REASONING_INSIDE = ("reasoning.output_tokens",)
_NOT_A_MEDIUM = re.compile(r"cache|ephemeral|reasoning|priority|flex")
_RARE = re.compile(r"audio|image|video|modality")
# Vertex AI gives a modality by its name or by its number.
_MODALITIES = {
    "audio": ("modality_audio", "modality_4"),
    "image": ("modality_image", "modality_2", "modality_document", "modality_5"),
    "video": ("modality_video", "modality_3"),
}


class _Part(NamedTuple):
    """A share of the input or output, and how much of it the plain count leaves out."""

    size: int
    beside: int


def read(fragment: Fragment) -> Reading:
    """The fragment may also say `embedding`, and `input_includes_cache` for a sender that is known to overlap."""
    usage: Usage = {}
    for spelling, value in part(fragment, "usage_details").items():
        key = snake_case(spelling)
        usage[key] = max(usage.get(key, 0), values.optional(spelling, values.count, value) or 0)
    if fragment.get("embedding") and not first(usage, *_INPUT):
        usage = {"input": first(usage, *_TOTAL)}
    tier = next((tier for tier in _TIERS if f"input_{tier}" in usage or f"output_{tier}" in usage), "")
    counts = _counts(usage, tier, bool(fragment.get("input_includes_cache")))
    # Langfuse writes zeros where it was told nothing.
    return Reading(counts if counts.total or counts.web_searches else None, service_tier=tier)


def _counts(usage: Usage, tier: str, includes_cache: bool) -> Counts:
    reads, writes, reasoning = _reads(usage, tier), _writes(usage, tier), _reasoning(usage, tier)
    # A provider's own names keep the provider's meaning, which is inclusive.
    inputs = _wholes(
        first(usage, *_INPUT) + first(usage, "tool_use_prompt_token_count"),
        _media(usage, "input_"),
        [reads, writes],
        inclusive=includes_cache or "prompt_tokens" in usage,
    )
    outputs = _wholes(
        first(usage, *_OUTPUT), _media(usage, "output_"), [reasoning], inclusive="completion_tokens" in usage
    )
    if tier:
        # These two keys hold everything, whatever LangChain's handler has or has not taken from the plain count.
        inputs.insert(0, first(usage, f"input_{tier}") + reads.size or inputs[0])
        outputs.insert(0, first(usage, f"output_{tier}") + reasoning.size or outputs[0])
    total = _senders_total(usage)
    agreeing = (pair for pair in product(inputs, outputs) if total and sum(pair) == total)
    prompt, answer = next(agreeing, (inputs[0], outputs[0]))
    # xAI and Gemini leave reasoning out of the output, but not out of the total.
    gap = max(total - prompt - answer, 0) if prompt else 0
    return Counts(
        input=prompt,
        output=answer + gap,
        cache_read=reads.size,
        cache_write=writes.size,
        cache_write_1h=first(usage, *_WRITE_1H),
        reasoning=reasoning.size or gap,
        web_searches=first(usage, *_SEARCHES),
        other=_rare_units(usage) if _RARE.search(" ".join(usage)) else None,
    )


def _senders_total(usage: Usage) -> int:
    """0 where Langfuse may have made the total itself: it adds up every key, overlapping or not."""
    total = first(usage, *_TOTAL)
    return 0 if 2 * total == sum(usage.values()) and total == usage.get("total") else total


def _wholes(plain: int, media: int, parts: list[_Part], *, inclusive: bool) -> list[int]:
    """What the whole input or output could be, the likeliest first. None is smaller than its parts."""
    least = sum(share.size for share in parts)
    usual = plain + media + sum(share.beside for share in parts)
    others = [plain + sum(added) for added in product((media, 0), *((share.size, 0) for share in parts))]
    return [whole for whole in [*[plain + media] * inclusive, usual, *others] if whole >= least]


def _reads(usage: Usage, tier: str) -> _Part:
    by_medium = sum(
        first(usage, f"input_cached_{medium}_tokens", f"input_cached_{medium}") for medium in ("text", *_MODALITIES)
    )
    by_modality = sum(tokens for key, tokens in usage.items() if key.startswith("cached_modality_"))
    beside = max(first(usage, *_READ_BESIDE), by_medium, by_modality)
    return _Part(max(beside, first(usage, *_READ_INSIDE, f"input_{tier}_cache_read")), beside)


def _writes(usage: Usage, tier: str) -> _Part:
    by_lifetime = first(usage, *_WRITE_5M) + first(usage, *_WRITE_1H)
    # The lifetimes repeat the count of writes, except in the Vercel AI SDK's spelling, where they add to it.
    vercel = sum(first(usage, f"input_cache_creation{lifetime}") for lifetime in ("", "_5m", "_1h"))
    # pydantic-ai gives `cache_write_tokens` with `cache_read_tokens`, and counts both in the input.
    plain = first(usage, "cache_write_tokens")
    beside = max(first(usage, *_WRITE_BESIDE), by_lifetime, vercel, 0 if "cache_read_tokens" in usage else plain)
    return _Part(max(beside, plain, first(usage, *_WRITE_INSIDE, f"input_{tier}_cache_creation")), beside)


def _reasoning(usage: Usage, tier: str) -> _Part:
    beside = first(usage, *_REASONING_BESIDE)
    return _Part(beside or first(usage, *_REASONING_INSIDE, f"output_{tier}_reasoning"), beside)


def _media(usage: Usage, side: str) -> int:
    """The buckets split off from the plain count that are neither cache nor reasoning: text, audio, predictions."""
    return sum(
        tokens
        for key, tokens in usage.items()
        if key.startswith(side) and key not in _INPUT and key not in _OUTPUT and not _NOT_A_MEDIUM.search(key)
    )


def _rare_units(usage: Usage) -> dict[str, int] | None:
    def tokens(prefix: str, medium: str) -> int:
        return sum(usage.get(f"{prefix}_{name}", 0) for name in (medium, f"{medium}_tokens", *_MODALITIES[medium]))

    cached = {medium: tokens("cached", medium) + tokens("input_cached", medium) for medium in _MODALITIES}
    return nonzero(
        **{f"input{medium.title()}": tokens("input", medium) + cached[medium] for medium in _MODALITIES},
        **{f"output{medium.title()}": tokens("output", medium) for medium in _MODALITIES},
        cacheAudioRead=cached["audio"],
        cacheImageRead=cached["image"],
    )
