"""Where a response's body, or one event of a stream, holds its usage, its model and its id."""

import base64
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from usage import exactjson, values
from usage.errors import BadInput
from usage.metering.refusals import FALLBACKS, NO_CATEGORY, UNSTATED, fell_back
from usage.metering.tiers import BATCH
from usage.metering.tools import count_ai_sdk_tools, count_grounding, count_openai_tools
from usage.metering.usage_objects import Fragment, added, field, field_name, is_number, kept_numbers, objects

Body = dict[str, Any]
Keeper = Callable[[Fragment, str, Any], None]

# Stream events and wrappers hold the part that has the usage under one of these.
_ENVELOPES = frozenset(
    {"message", "response", "metadata", "delta", "x_groq", "body", "kwargs", "data"}
    | {"result", "interaction", "session", "model_output", "chunk"}
)
_NAMES = {"id": "id", "response_id": "id", "generation_id": "id"} | dict.fromkeys(
    ("model", "model_version", "model_id", "model_name"), "model"
)
_BEDROCK_HEADERS = {
    f"x-amzn-bedrock-{name}-token-count": f"{name.replace('-', '_')}_token_count"
    for name in ("input", "output", "cache-read-input", "cache-write-input")
}
# The keys of OpenAI's, Mistral's, Anthropic's and Bedrock's batch lines.
_BATCH_LINE_KEYS = frozenset({"custom_id", "customId", "recordId"})
_AI_SDK_PROVIDERS = ("anthropic", "bedrock", "google", "vertex", "openai", "azure", "perplexity", "openrouter")
# The last two are those of version 4, which no format reads.
_AI_SDK_COUNTS = ("usage", "cost", "cache_creation_input_tokens", "cache_read_input_tokens", "cached_prompt_tokens")
_USAGE_KEYS = ("usage", "usage_metadata", "meta", "usage_info", "total_usage", "steps_usage")


def of_body(body: Body) -> Fragment:
    fragment: Fragment = {}
    inner: Fragment = {}
    for spelling, value in body.items():
        if value is None:
            continue
        key, keep = _keeper(spelling)
        try:
            if keep:
                keep(fragment, key, value)
            elif key in _ENVELOPES and isinstance(value, dict):
                inner |= _of_envelope(key, value)
        except BadInput as error:
            raise error.within(spelling) from None
    if "eval_count" in fragment or "prompt_eval_count" in fragment:
        fragment |= _ollama_counts(body)
    if "providerMetadata" in body and "steps" not in body:
        count_ai_sdk_tools(fragment, body.get("content"))
    if "response_metadata" in body:
        return fragment | _of_langchain_metadata(body["response_metadata"])
    if not inner:
        return fragment
    return _unwrapped(body, fragment, inner)


def has_usage(fragment: Fragment) -> bool:
    return not fragment.keys().isdisjoint(_USAGE_KEYS)


def is_batch_line(body: Body) -> bool:
    if not _BATCH_LINE_KEYS.isdisjoint(body):
        return True
    # Gemini's batch lines, and Vertex AI's, whose status is empty unless the request failed.
    if "key" in body or "processed_time" in body or ("request" in body and body.get("status") == ""):
        response = body.get("response")
        return bool(field(response, "candidates") or field(response, "usage_metadata"))
    return False


def _unwrapped(body: Body, outer: Fragment, inner: Fragment) -> Fragment:
    if not has_usage(inner):
        return inner | outer
    if is_batch_line(body):
        # Inside a batch line, OpenAI's results call their tier "default".
        return outer | inner | {"service_tier": BATCH}
    # A wrapper's own id, such as an event's, is not the response's.
    if "message" in body or "response" in body:
        return outer | inner
    return inner | outer


def _of_envelope(key: str, envelope: Body) -> Fragment:
    if key == "metadata":
        return _of_metadata(envelope)
    if key == "chunk":
        return of_body(decoded_chunk(envelope))
    inner = of_body(envelope)
    if key in ("x_groq", "delta", "session"):
        inner.pop("id", None)
    if key in ("result", "model_output") and not (has_usage(inner) or inner.keys() - {"id", "model"}):
        return {}
    return inner


def _of_metadata(metadata: Body) -> Fragment:
    """`metadata` is the caller's in most formats, but holds usage in Bedrock's streams and Vertex AI's embeddings."""
    if isinstance(metadata.get("usage"), dict):
        keys = ("usage", "service_tier", "performance_config", "trace")
        return of_body({key: field(metadata, key) for key in keys})
    characters = field(metadata, "billable_character_count")
    return {"billable_character_count": characters} if type(characters) is int else {}


def decoded_chunk(chunk: Body) -> Body:
    """Bedrock's InvokeModel streams each of the model's own events as bytes, which a dump may write in base64."""
    text = chunk.get("bytes")
    if not isinstance(text, str):
        return {}
    try:
        event = exactjson.loads_inner(text if text.startswith("{") else base64.b64decode(text))
    except (BadInput, ValueError):
        return {}
    return event if isinstance(event, dict) else {}


def _of_langchain_metadata(metadata: object) -> Fragment:
    """A message's own id is LangChain's. What the provider said is in `response_metadata`."""
    if not isinstance(metadata, dict):
        return {}
    return of_body(
        {
            "id": metadata.get("id"),
            "model": metadata.get("model_name") or metadata.get("model") or metadata.get("model_id"),
            "service_tier": metadata.get("service_tier"),
            "stop_reason": metadata.get("stop_reason"),
            "stop_details": metadata.get("stop_details"),
            "usage": metadata.get("usage") or metadata.get("token_usage"),
        }
    )


def _ollama_counts(body: Body) -> Fragment:
    """Ollama has no usage object, so any top-level count may be usage."""
    return kept_numbers({key: value for key, value in body.items() if key.lower().endswith(("count", "tokens"))})


def _keep_name(fragment: Fragment, key: str, value: object) -> None:
    if isinstance(value, str) and value:
        fragment[_NAMES[key]] = values.name(value)


def _keep_usage(fragment: Fragment, key: str, value: object) -> None:
    if isinstance(value, dict) and (usage := kept_numbers(value)):
        fragment[key] = usage
        if "iterations" in usage and fell_back(usage):
            fragment.setdefault(FALLBACKS, [])


def _keep_count(fragment: Fragment, key: str, value: object) -> None:
    fragment[key] = values.count(value)


def _keep_tier(fragment: Fragment, key: str, value: object) -> None:
    tier = value.get("type") if isinstance(value, dict) else value
    if isinstance(tier, str) and tier:
        fragment.setdefault("service_tier", values.name(tier))


def _keep_batch_mark(fragment: Fragment, key: str, value: object) -> None:
    if value == "batch":
        fragment["service_tier"] = BATCH


def _keep_batch_size(fragment: Fragment, key: str, value: object) -> None:
    completed = field(value, "completed")
    if type(completed) is int and completed > 1:
        fragment["request_total"] = values.count(completed)


def _keep_cohere_meta(fragment: Fragment, key: str, meta: object) -> None:
    if isinstance(meta, dict) and field(meta, "billed_units"):
        counts = {name: value for name, value in meta.items() if field_name(name) not in ("api_version", "warnings")}
        _keep_usage(fragment, key, counts)


def _keep_tool_calls(fragment: Fragment, key: str, output: object) -> None:
    count_openai_tools(fragment, output)


def _keep_grounding(fragment: Fragment, key: str, candidates: object) -> None:
    for candidate in objects(candidates):
        count_grounding(fragment, candidate)


def _keep_live_grounding(fragment: Fragment, key: str, content: object) -> None:
    count_grounding(fragment, content)


def _keep_embedding_statistics(fragment: Fragment, key: str, embeddings: object) -> None:
    """Vertex AI counts each text of a request apart."""
    for embedding in objects(embeddings):
        statistics = embedding.get("statistics") or field(embedding.get("embeddings"), "statistics")
        if isinstance(statistics, dict):
            fragment["statistics"] = added(fragment.get("statistics", {}), kept_numbers(statistics))


def _keep_titan_output(fragment: Fragment, key: str, results: object) -> None:
    for result in objects(results):
        if count := field(result, "token_count"):
            fragment["generation_token_count"] = fragment.get("generation_token_count", 0) + values.count(count)


def _keep_titan_total(fragment: Fragment, key: str, count: object) -> None:
    fragment["generation_token_count"] = values.count(count)


def _keep_bedrock_headers(fragment: Fragment, key: str, metadata: object) -> None:
    headers = metadata.get("HTTPHeaders") if isinstance(metadata, dict) else None
    if isinstance(headers, dict):
        counts = {name: headers.get(header) for header, name in _BEDROCK_HEADERS.items()}
        _keep_usage(fragment, "invocation_metrics", counts)


def _keep_bedrock_latency(fragment: Fragment, key: str, performance: object) -> None:
    if field(performance, "latency") == "optimized":
        fragment["service_tier"] = "optimized"


def _keep_routed_model(fragment: Fragment, key: str, trace: object) -> None:
    _keep_name(fragment, "model", field(field(trace, "prompt_router"), "invoked_model_id"))


def _keep_duration(fragment: Fragment, key: str, value: object) -> None:
    """A verbose transcription may state nothing but its length."""
    if is_number(value) or isinstance(value, str):
        fragment |= kept_numbers({key: value})


def _keep_annotation_mark(fragment: Fragment, key: str, annotation: object) -> None:
    if annotation:
        fragment["annotated"] = True


def _keep_image_annotations(fragment: Fragment, key: str, pages: object) -> None:
    for page in objects(pages):
        for image in objects(page.get("images")):
            _keep_annotation_mark(fragment, key, field(image, "image_annotation"))


def _keep_refusal(fragment: Fragment, key: str, stop_reason: object) -> None:
    if stop_reason == "refusal":
        fragment.setdefault("refusal", UNSTATED)


def _keep_refusals_category(fragment: Fragment, key: str, details: object) -> None:
    if isinstance(details, dict) and details.get("type", "refusal") == "refusal":
        fragment["refusal"] = _category(details)


def _keep_fallbacks(fragment: Fragment, key: str, content: object) -> None:
    """Claude marks each handover to another model with a block that says why the one before declined."""
    for block in [content] if isinstance(content, dict) else objects(content):
        if block.get("type") == "fallback":
            trigger = block.get("trigger")
            category = _category(trigger) if isinstance(trigger, dict) else UNSTATED
            fragment.setdefault(FALLBACKS, []).append(category)


def _category(details: Body) -> str:
    category = details.get("category")
    return field_name(category) if isinstance(category, str) and category else NO_CATEGORY


def _keep_steps(fragment: Fragment, key: str, steps: object) -> None:
    """The `usage` and `providerMetadata` of an AI SDK result are those of its last step alone."""
    total: Fragment = {}
    for step in objects(steps):
        if isinstance(step.get("usage"), dict):
            total = added(total, _of_step(step) | {"request_total": 1})
    if total.get("request_total") == 1:
        del total["request_total"]
    fragment |= total


def _of_step(step: Body) -> Fragment:
    response = step.get("response")
    fragment = of_body(
        {
            "steps_usage": step["usage"],
            "provider_metadata": field(step, "provider_metadata"),
            "model": field(response, "model_id"),
            "service_tier": field(field(response, "body"), "service_tier"),
        }
    )
    count_ai_sdk_tools(fragment, step.get("content"))
    return fragment


def _keep_provider_metadata(fragment: Fragment, key: str, metadata: object) -> None:
    """The AI SDK keeps the service tier and Gemini's searches only here, and in version 5 the provider's usage."""
    for provider in _AI_SDK_PROVIDERS:
        given = field(metadata, provider)
        if not isinstance(given, dict):
            continue
        _keep_tier(fragment, key, field(given, "service_tier"))
        counts = {name: field(given, name) for name in _AI_SDK_COUNTS}
        counts["usage"] = counts["usage"] or field(given, "usage_metadata")
        kept = kept_numbers(counts)
        count_grounding(kept, given)
        if kept or provider in ("anthropic", "bedrock"):
            fragment.setdefault(key, {provider: kept})


_KEEPERS: dict[str, Keeper] = {
    **dict.fromkeys(_NAMES, _keep_name),
    "prompt_eval_count": _keep_count,
    "eval_count": _keep_count,
    "prompt_token_count": _keep_count,
    "generation_token_count": _keep_count,
    "input_text_token_count": _keep_count,
    "invocation_metrics": _keep_usage,
    "service_tier": _keep_tier,
    "object": _keep_batch_mark,
    "request_counts": _keep_batch_size,
    "meta": _keep_cohere_meta,
    "output": _keep_tool_calls,
    "candidates": _keep_grounding,
    "embeddings": _keep_embedding_statistics,
    "predictions": _keep_embedding_statistics,
    "server_content": _keep_live_grounding,
    "results": _keep_titan_output,
    "total_output_text_token_count": _keep_titan_total,
    "pages": _keep_image_annotations,
    "response_metadata": _keep_bedrock_headers,
    "performance_config": _keep_bedrock_latency,
    "trace": _keep_routed_model,
    "duration": _keep_duration,
    "document_annotation": _keep_annotation_mark,
    "stop_reason": _keep_refusal,
    "stop_details": _keep_refusals_category,
    "content": _keep_fallbacks,
    "content_block": _keep_fallbacks,
    "steps": _keep_steps,
    "provider_metadata": _keep_provider_metadata,
}
_OTHER_SPELLINGS = {"token_usage": "usage", "amazon-bedrock-invocation_metrics": "invocation_metrics"}
# A step's share repeats the running total beside it, and `usage_details` in a fragment means a row of Langfuse's.
_NOT_KEPT = ("step_usage", "usage_details")


@lru_cache(maxsize=2048)
def _keeper(spelling: str) -> tuple[str, Keeper | None]:
    key = field_name(spelling)
    key = _OTHER_SPELLINGS.get(key, key)
    if "usage" in key.split("_") and key not in _NOT_KEPT:
        return key, _keep_usage
    return key, _KEEPERS.get(key)
