"""Where a response's body, or one event of a stream, holds its usage, its model and its id."""

import base64
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from usage import exactjson, values
from usage.errors import BadInput
from usage.metering.tiers import BATCH
from usage.metering.usage_objects import Fragment, added, field_name, is_number, kept_numbers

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
_TOOLS = {
    "web_search_call": "web_searches",
    "file_search_call": "storage_searches",
    "image_generation_call": "image_generation_calls",
}
_BEDROCK_HEADERS = {
    f"x-amzn-bedrock-{name}-token-count": f"{name.replace('-', '_')}_token_count"
    for name in ("input", "output", "cache-read-input", "cache-write-input")
}
# OpenAI's, Mistral's and Anthropic's, and Bedrock's.
_BATCH_LINE_KEYS = frozenset({"custom_id", "customId", "recordId"})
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
    is_googles = "key" in body or "processed_time" in body
    return is_googles and bool(field(body.get("response"), "candidates"))


def field(parent: object, key: str) -> Any:
    """A field by its snake_case name, however it is spelled."""
    if isinstance(parent, dict):
        for spelling, value in parent.items():
            if field_name(spelling) == key:
                return value
    return None


def _unwrapped(body: Body, outer: Fragment, inner: Fragment) -> Fragment:
    if not has_usage(inner):
        return inner | outer
    if is_batch_line(body):
        # Inside, OpenAI's results call their tier "default".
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
    """It is the caller's own in most formats, but holds usage in Bedrock's streams and Vertex AI's embeddings."""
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
        event = exactjson.loads(text if text.startswith("{") else base64.b64decode(text))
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
            "usage": metadata.get("usage") or metadata.get("token_usage"),
        }
    )


def _ollama_counts(body: Body) -> Fragment:
    """Ollama has no usage object, so any count beside its two may be usage."""
    return kept_numbers({key: value for key, value in body.items() if key.lower().endswith(("count", "tokens"))})


def _keep_name(fragment: Fragment, key: str, value: object) -> None:
    if isinstance(value, str) and value:
        fragment[_NAMES[key]] = values.name(value)


def _keep_usage(fragment: Fragment, key: str, value: object) -> None:
    if isinstance(value, dict) and (usage := kept_numbers(value)):
        fragment[key] = usage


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
    """OpenAI's Responses bill their built-in tools, but list them outside `usage`."""
    for item in _objects(output):
        tool = _TOOLS.get(str(item.get("type")))
        if tool and field(item.get("action"), "type") not in ("open_page", "find", "find_in_page"):
            fragment[tool] = fragment.get(tool, 0) + 1


def _keep_grounding(fragment: Fragment, key: str, candidates: object) -> None:
    for candidate in _objects(candidates):
        grounding = field(candidate, "grounding_metadata")
        if not grounding:
            continue
        for name, listed in (("web_searches", "web_search_queries"), ("image_searches", "image_search_queries")):
            queries = field(grounding, listed)
            if queries and isinstance(queries, list):
                fragment[name] = fragment.get(name, 0) + len(queries)
        if any(chunk.get("maps") for chunk in _objects(field(grounding, "grounding_chunks"))):
            fragment["maps_groundings"] = 1


def _keep_embedding_statistics(fragment: Fragment, key: str, embeddings: object) -> None:
    """Vertex AI counts each text of a request apart."""
    for embedding in _objects(embeddings):
        statistics = embedding.get("statistics") or field(embedding.get("embeddings"), "statistics")
        if isinstance(statistics, dict):
            fragment["statistics"] = added(fragment.get("statistics", {}), kept_numbers(statistics))


def _keep_titan_output(fragment: Fragment, key: str, results: object) -> None:
    for result in _objects(results):
        if count := field(result, "token_count"):
            fragment["generation_token_count"] = fragment.get("generation_token_count", 0) + values.count(count)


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
    if is_number(value):
        fragment |= kept_numbers({key: value})


def _keep_annotation_mark(fragment: Fragment, key: str, annotation: object) -> None:
    if annotation:
        fragment["annotated"] = True


def _keep_steps(fragment: Fragment, key: str, steps: object) -> None:
    """The `usage` and `providerMetadata` of an AI SDK result are those of its last step alone."""
    total: Fragment = {}
    for step in _objects(steps):
        if isinstance(step.get("usage"), dict):
            counted = of_body({"steps_usage": step["usage"], "provider_metadata": field(step, "provider_metadata")})
            total = added(total, counted | {"request_total": 1})
    if total.get("request_total") == 1:
        del total["request_total"]
    fragment |= total


def _keep_provider_metadata(fragment: Fragment, key: str, metadata: object) -> None:
    """AI SDK 5 has cache writes only here."""
    for provider in ("anthropic", "bedrock"):
        given = field(metadata, provider)
        if isinstance(given, dict):
            counts = {name: field(given, name) for name in ("usage", "cache_creation_input_tokens")}
            fragment.setdefault(key, {provider: kept_numbers(counts)})


def _objects(items: object) -> list[Body]:
    if not isinstance(items, list):
        return []
    return [item for item in items if isinstance(item, dict)]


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
    "results": _keep_titan_output,
    "response_metadata": _keep_bedrock_headers,
    "performance_config": _keep_bedrock_latency,
    "trace": _keep_routed_model,
    "duration": _keep_duration,
    "document_annotation": _keep_annotation_mark,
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
