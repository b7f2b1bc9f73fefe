"""Gemini. Tool-use prompts are outside its prompt count, and thoughts outside its candidates."""

import re
from collections import Counter
from typing import Any

from usage.metering.counts import Counts, Reading, nonzero
from usage.metering.formats.fields import first, label, parts
from usage.metering.fragment import Fragment

_COUNTS = frozenset({"prompt_token_count", "candidates_token_count", "total_token_count"})
_BILLS_PER_GROUNDED_PROMPT = re.compile(r"gemini-[12]\.")


def read(fragment: Fragment) -> Reading:
    usage = fragment["usage_metadata"]
    counts = None if _COUNTS.isdisjoint(usage) else _counts(usage, _searches(fragment))
    return Reading(counts, service_tier=label(usage, "traffic_type") or label(usage, "service_tier"))


def _searches(fragment: Fragment) -> int:
    queries = first(fragment, "web_searches")
    return min(queries, 1) if _BILLS_PER_GROUNDED_PROMPT.search(fragment.get("model", "")) else queries


def _counts(usage: dict[str, Any], searches: int) -> Counts:
    prompt = first(usage, "prompt_token_count") + first(usage, "tool_use_prompt_token_count")
    answer = first(usage, "candidates_token_count", "response_token_count")
    thoughts, total = first(usage, "thoughts_token_count"), first(usage, "total_token_count")
    # Early responses had the thoughts inside the candidates, which the total gives away.
    output = answer if total == prompt + answer and thoughts <= answer else answer + thoughts
    if "prompt_token_count" not in usage:
        prompt = max(total - output, prompt)
    inputs = _modalities(usage, "prompt_tokens_details", "prompt_token_details", "tool_use_prompt_tokens_details")
    cached, outputs = _modalities(usage, "cache_tokens_details"), _modalities(usage, "candidates_tokens_details")
    return Counts(
        input=prompt,
        output=max(output, total - prompt),
        cache_read=first(usage, "cached_content_token_count"),
        reasoning=thoughts,
        web_searches=searches,
        other=nonzero(
            inputAudio=inputs["AUDIO"],
            inputImage=inputs["IMAGE"] + inputs["DOCUMENT"],
            inputVideo=inputs["VIDEO"],
            cacheAudioRead=cached["AUDIO"],
            cacheImageRead=cached["IMAGE"] + cached["DOCUMENT"],
            outputAudio=outputs["AUDIO"],
            outputImage=outputs["IMAGE"],
            outputVideo=outputs["VIDEO"],
        ),
    )


def _modalities(usage: dict[str, Any], *keys: str) -> Counter[str]:
    tokens: Counter[str] = Counter()
    for key in keys:
        for detail in parts(usage, key):
            tokens[label(detail, "modality").upper()] += first(detail, "token_count")
    return tokens
