"""OpenAI's chat, Responses and embeddings, and the services that imitate them."""

from decimal import Decimal
from typing import Any

from usage import values
from usage.errors import BadInput
from usage.metering.counts import Counts, Reading, nonzero
from usage.metering.formats.fields import first, label, part
from usage.metering.fragment import Fragment

_COUNTS = frozenset({"prompt_tokens", "completion_tokens", "input_tokens", "output_tokens", "total_tokens"})
_XAI_TICK = Decimal("1e-10")
# DeepSeek, Mistral, Hugging Face, xAI and LiteLLM each have a name of their own for it.
_CACHE_READ = (
    "prompt_cache_hit_tokens",
    "num_cached_tokens",
    "cached_tokens",
    "cached_prompt_text_tokens",
    "cache_read_input_tokens",
)


def read(fragment: Fragment) -> Reading:
    usage = fragment["usage"]
    counts = None if _COUNTS.isdisjoint(usage) else _counts(usage, fragment)
    return Reading(counts, service_tier=label(usage, "service_tier"), charged_usd=charge(usage))


def _counts(usage: dict[str, Any], fragment: Fragment) -> Counts:
    inputs = part(usage, "prompt_tokens_details") or part(usage, "input_tokens_details")
    outputs = part(usage, "completion_tokens_details") or part(usage, "output_tokens_details")
    prompt = first(usage, "prompt_tokens", "input_tokens")
    completion = first(usage, "completion_tokens", "output_tokens")
    total = first(usage, "total_tokens")
    if "prompt_tokens" not in usage and "input_tokens" not in usage:
        prompt = max(total - completion, 0)
    # xAI and Gemini's compatible endpoint leave reasoning out of the completion, but not out of the total.
    gap = max(total - prompt - completion, 0)
    return Counts(
        input=prompt,
        output=completion + gap,
        cache_read=first(inputs, "cached_tokens") or first(usage, *_CACHE_READ),
        cache_write=first(inputs, "cache_write_tokens") or first(usage, "cache_creation_input_tokens"),
        cache_write_1h=first(part(usage, "cache_creation"), "ephemeral_1h_input_tokens"),
        reasoning=first(outputs, "reasoning_tokens", "thinking_tokens") or first(usage, "reasoning_tokens") or gap,
        web_searches=first(fragment, "web_searches")
        or first(part(usage, "server_tool_use_details") or part(usage, "server_tool_use"), "web_search_requests"),
        other=nonzero(
            inputAudio=first(inputs, "audio_tokens"),
            inputImage=first(inputs, "image_tokens"),
            inputVideo=first(inputs, "video_tokens"),
            outputAudio=first(outputs, "audio_tokens"),
            outputImage=first(outputs, "image_tokens"),
            storageSearch=first(fragment, "storage_searches"),
        ),
    )


def charge(usage: dict[str, Any]) -> Decimal | None:
    """What xAI, OpenRouter or Perplexity says it charged."""
    cost = usage.get("cost")
    if isinstance(cost, dict):
        cost = cost.get("total_cost")
    try:
        if "cost_in_usd_ticks" in usage:
            return values.money(values.number(usage["cost_in_usd_ticks"]).min(10**28) * _XAI_TICK)
        if cost is None:
            return None
        # With the caller's own key, OpenRouter's cost is only its fee. Otherwise it already holds the upstream cost.
        upstream = part(usage, "cost_details").get("upstream_inference_cost", 0) if usage.get("is_byok") else 0
        return values.money(cost) + values.money(upstream)
    except BadInput as error:
        raise error.within("usage.cost") from None
