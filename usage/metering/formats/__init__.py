"""One parser per response format. The format is told by the fragment's shape, never by the vendor's name."""

from collections.abc import Callable

from usage.metering.counts import Reading
from usage.metering.formats import anthropic, bedrock, cohere, gemini, langchain, langfuse, ollama, openai
from usage.metering.formats.fields import part
from usage.metering.fragment import Fragment
from usage.metering.tiers import service_tier

_BEDROCK_KEYS = frozenset({"cache_write_input_tokens", "cache_read_input_token_count", "cache_details"})
_ANTHROPIC_KEYS = frozenset(
    {"cache_creation_input_tokens", "cache_creation", "iterations", "server_tool_use", "service_tier", "speed"}
)


def read(fragment: Fragment) -> Reading:
    """What a fragment says. One of an unknown shape has no counts."""
    parser = _parser(fragment)
    reading = parser(fragment) if parser else Reading()
    reading.model = reading.model or fragment.get("model", "")
    reading.service_tier = service_tier(reading.service_tier or fragment.get("service_tier", ""))
    reading.incomplete = "incomplete" in fragment
    return reading


def _parser(fragment: Fragment) -> Callable[[Fragment], Reading] | None:
    if "usage_details" in fragment:
        return langfuse.read
    if metadata := part(fragment, "usage_metadata"):
        return langchain.read if "input_tokens" in metadata or "output_tokens" in metadata else gemini.read
    usage = part(fragment, "usage")
    if "prompt_tokens" in usage or "completion_tokens" in usage or "input_tokens_details" in usage:
        return openai.read
    if "billed_units" in usage or "meta" in fragment:
        return cohere.read
    if "input_tokens" in usage or "output_tokens" in usage:
        if not _ANTHROPIC_KEYS.isdisjoint(usage):
            return anthropic.read
        if "cache_read_input_tokens" in usage or not _BEDROCK_KEYS.isdisjoint(usage):
            return bedrock.read
    if usage:
        return openai.read
    return ollama.read if "prompt_eval_count" in fragment or "eval_count" in fragment else None
