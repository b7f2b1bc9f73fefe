"""The part of a response that bears usage, in the response's own shape, for the server to parse.

Every number of a usage object is let through, whatever its name. Text is let through only by name, so whatever a
provider adds to its responses stays in the app.
"""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from functools import lru_cache
from typing import Any

Part = dict[str, Any]

BEDROCK_METRICS = "amazon-bedrock-invocationMetrics"

_WORD_START = re.compile(r"(?<=[a-z0-9])(?=[A-Z])")
_IDENTIFIER = re.compile(r"[A-Za-z0-9_.:/@+=\[\]-]{1,200}")
_NUMBER = re.compile(r"-?\d{1,30}(\.\d{1,30})?([eE][+-]?\d{1,3})?")
# Where stream events and wrappers hold the part that has the usage.
_ENVELOPES = frozenset(
    {"message", "response", "delta", "x_groq", "body", "kwargs", "data", "response_metadata"}
    | {"result", "interaction", "session"}
)
_NAMES = frozenset({"model", "model_version", "model_name", "model_id", "service_tier"})
# Besides any key with "usage" in it.
_COUNTS = frozenset(
    {"meta", "request_counts", "statistics", "performance_config", BEDROCK_METRICS}
    | {"prompt_eval_count", "eval_count", "prompt_token_count", "generation_token_count"}
    | {"input_text_token_count", "token_count", "duration"}
)
# The only text that a usage object may keep.
_LABELS = frozenset(
    {"model", "type", "service_tier", "traffic_type", "speed", "modality", "ttl"}
    | {"inference_geo", "search_context_size", "latency"}
)
_TELLING_KINDS = (
    *("message_start", "message_delta", "response.done", "response.completed", "interaction.completed"),
    *("conversation.item.input_audio_transcription.completed", "batch"),
)
_PAID_TOOLS = ("web_search_call", "file_search_call", "image_generation_call")


def plain(response: object) -> object:
    """An SDK's response object, or a list of its stream events, as dictionaries."""
    if isinstance(response, list | tuple):
        return [plain(event) for event in response]
    dump = getattr(response, "model_dump", None)
    if dump is None:
        return response
    try:
        return dump(warnings=False)
    except (TypeError, ValueError):
        # The SDKs' stand-in for this method under Pydantic 1 has no such option.
        return dump()


def usage_part(response: object) -> Part | list[Part]:
    if isinstance(response, list):
        return [part for event in response if (part := body_part(event))]
    return body_part(response)


def body_part(body: object) -> Part:
    if not isinstance(body, dict):
        return {}
    kept: Part = {}
    for spelling, value in body.items():
        key, read = _reader(spelling)
        if read is None or value is None:
            continue
        part = read(key, value)
        if part or part == 0:
            kept[key] = part
    # Blank, these still tell a batch's line and a transcription from other responses.
    if kept and "custom_id" in body:
        kept["custom_id"] = ""
    if "duration" in kept and "text" in body:
        kept["text"] = ""
    return kept


def has_usage(part: object) -> bool:
    """Whether a part has any count, and not just names."""
    if isinstance(part, list):
        return any(has_usage(item) for item in part)
    if isinstance(part, dict):
        return any(has_usage(item) for item in part.values())
    return isinstance(part, int | float | Decimal)


def response_id(response: object) -> str | None:
    """The provider's id for a response. A wrapper's own id, such as a batch line's, is not it."""
    if isinstance(response, list):
        return next(filter(None, map(response_id, response)), None)
    if not isinstance(response, dict):
        return None
    for key in ("response_metadata", "message", "response", "body", "result", "interaction"):
        if key in response and (inner := response_id(response[key])):
            return inner
    if "custom_id" in response:
        return None
    for key in ("responseId", "response_id", "id", "generation_id"):
        found = response.get(key)
        # LangChain makes up an id for a message that came without one.
        if isinstance(found, str) and _IDENTIFIER.fullmatch(found) and not found.startswith(("lc_", "run-")):
            return found
    return None


def answering_model(part: object) -> str | None:
    if isinstance(part, list):
        return next(filter(None, map(answering_model, part)), None)
    if not isinstance(part, dict):
        return None
    for key, value in part.items():
        if key in ("model", "model_name", "model_version") and isinstance(value, str):
            return value
        if key in _ENVELOPES and (inner := answering_model(value)):
            return inner
    return None


@lru_cache(maxsize=1024)
def _snake(spelling: object) -> str:
    if spelling == BEDROCK_METRICS:
        return BEDROCK_METRICS
    # A key can be text too. The number under it is kept, so that the server knows of a count that it cannot place.
    if not _IDENTIFIER.fullmatch(str(spelling)):
        return "unnamed"
    return _WORD_START.sub("_", str(spelling)).lower()


@lru_cache(maxsize=1024)
def _reader(spelling: object) -> tuple[str, Callable[[str, Any], object] | None]:
    key = _snake(spelling)
    if key in _COUNTS or "usage" in key:
        return key, _numbers
    if key in _NAMES:
        return key, _name
    if key in _ENVELOPES:
        return key, _envelope
    return key, _READERS.get(key)


def _numbers(key: str, value: object) -> object:
    if type(value) is int:
        return value
    if isinstance(value, dict):
        kept = {}
        for spelling, item in value.items():
            name = _snake(spelling)
            if item is not None and (number := _numbers(name, item)) is not None:
                kept[name] = kept.get(name) or number
        return kept
    if isinstance(value, list | tuple):
        return [number for item in value if (number := _numbers(key, item)) is not None]
    if isinstance(value, str):
        allowed = _IDENTIFIER if key in _LABELS else _NUMBER
        return value if allowed.fullmatch(value) else None
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | Decimal) else None


def _name(key: str, value: object) -> object:
    return value if isinstance(value, str) else _numbers(key, value)


def _envelope(key: str, value: object) -> Part:
    return body_part(value)


def _kind(key: str, value: object) -> object:
    return value if value in _TELLING_KINDS else None


def _metadata(key: str, metadata: object) -> Part:
    """Bedrock's streams and Vertex's embeddings count here. Elsewhere `metadata` is the caller's own."""
    if isinstance(_field(metadata, "usage"), dict):
        return body_part({name: _field(metadata, name) for name in ("usage", "service_tier", "performance_config")})
    characters = _field(metadata, "billable_character_count")
    return {"billable_character_count": characters} if isinstance(characters, int) else {}


def _tool_calls(key: str, output: object) -> list[Part]:
    """OpenAI's Responses bill their built-in tools, but list them outside `usage`."""
    calls = []
    for item in output if isinstance(output, list) else ():
        if _field(item, "type") in _PAID_TOOLS:
            action = _numbers("type", _field(item.get("action"), "type"))
            calls.append({"type": item["type"], "action": {"type": action}})
    return calls


def _grounding(key: str, candidates: object) -> list[Part]:
    """Gemini bills by the number of its searches, so each query is sent blank."""
    searches = []
    for candidate in candidates if isinstance(candidates, list) else ():
        if queries := _field(_field(candidate, "grounding_metadata"), "web_search_queries"):
            searches.append({"grounding_metadata": {"web_search_queries": [""] * len(queries)}})
    return searches


def _results(key: str, results: object) -> object:
    """Google's embeddings and Titan's answers each have counts of their own."""
    return usage_part(results)


def _live_content(key: str, content: object) -> Part:
    kept: Part = {}
    for search in _grounding(key, [content]):
        kept |= search
    if _field(content, "turn_complete"):
        kept["turn_complete"] = True
    return kept


def _presence(key: str, value: object) -> bool | None:
    return True if value else None


_READERS: dict[str, Callable[[str, Any], object]] = {
    "type": _kind,
    "event_type": _kind,
    "object": _kind,
    "metadata": _metadata,
    "output": _tool_calls,
    "candidates": _grounding,
    "embeddings": _results,
    "embedding": _envelope,
    "predictions": _results,
    "results": _results,
    "server_content": _live_content,
    "document_annotation": _presence,
}


def _field(parent: object, key: str) -> Any:
    if isinstance(parent, dict):
        for spelling, value in parent.items():
            if _snake(spelling) == key:
                return value
    return None


# Each is one way to count a whole call. A response may have several.
_SUMS = (
    ("total_tokens",),
    ("total_token_count",),
    ("input_token_count", "output_token_count", "cache_read_input_token_count", "cache_write_input_token_count"),
    (
        *("input_tokens", "output_tokens", "prompt_tokens", "completion_tokens", "prompt_eval_count", "eval_count"),
        *("cache_read_input_tokens", "cache_creation_input_tokens", "prompt_token_count", "candidates_token_count"),
        *("generation_token_count", "iterations"),
    ),
)
_HOLDERS = _ENVELOPES | {"usage", "usage_metadata", "token_usage", "meta", "metadata", "billed_units", BEDROCK_METRICS}
# Anthropic's iterations that its top-level counts leave out.
_OUTSIDE_TOTALS = ("compaction", "advisor_message")


def total_tokens(part: object) -> int:
    """Input and output together, for a run's cap. Stream events carry running totals, so the highest counts."""
    counts: dict[str, int] = {}
    _collect(part, counts)
    return max(sum(counts.get(key, 0) for key in addends) for addends in _SUMS)


def _collect(part: object, counts: dict[str, int]) -> None:
    if isinstance(part, list):
        for event in part:
            _collect(event, counts)
    elif isinstance(part, dict):
        for key, value in part.items():
            if key == "iterations" and isinstance(value, list):
                counts[key] = sum(total_tokens(one) for one in value if _field(one, "type") in _OUTSIDE_TOTALS)
            elif isinstance(value, int | float):
                counts[key] = max(int(value), counts.get(key, 0))
            # LangChain's metadata repeats the usage in the provider's words.
            elif key in _HOLDERS and key != "response_metadata":
                _collect(value, counts)
