"""What LiteLLM makes of a provider's response. Its logs and its spans both have this."""

import base64
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from usage import values
from usage.errors import BadInput
from usage.metering import formats
from usage.metering.counts import Reading
from usage.metering.formats.fields import part
from usage.metering.fragment import Fragment, fragment_of
from usage.metering.refusals import fell_back
from usage.sources.labels import usable_name

_MODEL_CALLS = frozenset(
    {
        *("completion", "text_completion", "responses", "anthropic_messages", "embedding", "rerank", "moderation"),
        *("generate_content", "generate_content_stream", "image_generation", "image_edit", "ocr"),
        *("speech", "transcription", "_arealtime"),
    }
)
# For any other provider, a `cost` in the usage is LiteLLM's own estimate.
_STATE_THEIR_CHARGE = ("openrouter", "perplexity", "xai", "x-ai")
_ANTHROPICS_OWN = ("iterations", "server_tool_use", "service_tier", "speed", "inference_geo")


def is_model_call(call_type: str) -> bool:
    """The type of an asynchronous call starts with an "a"."""
    return call_type in _MODEL_CALLS or call_type.removeprefix("a") in _MODEL_CALLS


def read_usage(usage: dict[str, Any], provider: str, model: str, **response: Any) -> tuple[Fragment, Reading]:
    """`usage` is in OpenAI's form whoever served the call, with Anthropic's cache counts added in several places."""
    usage = dict(usage)
    if provider not in _STATE_THEIR_CHARGE:
        usage.pop("cost", None)
    if inputs := dict(part(usage, "prompt_tokens_details")):
        usage["prompt_tokens_details"] = inputs
        if writes := inputs.pop("cache_creation_tokens", None):
            inputs["cache_write_tokens"] = writes
        if lifetimes := inputs.pop("cache_creation_token_details", None):
            usage["cache_creation"] = lifetimes
    if fell_back(usage):
        # LiteLLM adds up the attempts of several models, and only Anthropic's own part tells them apart.
        usage = {"input_tokens": 0} | {key: usage[key] for key in _ANTHROPICS_OWN if key in usage}
    fragment = fragment_of({"usage": usage, **response})
    return fragment, formats.read(fragment, model)


def team_slug(names: Iterable[object]) -> str:
    """The first name that can be a tenant. An alias such as "R&D/Search" cannot, and must not lose us the call."""
    for name in names:
        with suppress(BadInput):
            if slug := values.tenant_slug(name):
                return slug
    return ""


def unwrapped_id(response_id: object) -> str:
    """LiteLLM wraps the id of a Responses call in one that also names the deployment. Others know the inner one."""
    if isinstance(response_id, str) and response_id.startswith("resp_"):
        try:
            wrapper = base64.b64decode(response_id.removeprefix("resp_") + "==").decode()
        except ValueError:
            wrapper = ""
        if wrapper.startswith("litellm:") and ";response_id:" in wrapper:
            return usable_name(wrapper.partition(";response_id:")[2])
    return usable_name(response_id)
