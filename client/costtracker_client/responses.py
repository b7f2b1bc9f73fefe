"""The part of a response that bears usage, in the response's own shape, for the server to parse.

Fields are let through by name, so whatever a provider adds to its responses stays in the app.
"""

import math
import re
from decimal import Decimal
from functools import lru_cache
from typing import Any

Part = dict[str, Any]

_WORD_START = re.compile(r"(?<=[a-z0-9])(?=[A-Z])")
_ENVELOPES = frozenset({"message", "response", "delta", "x_groq", "body", "kwargs", "data", "response_metadata"})
_NAMES = frozenset({"model", "model_version", "model_name", "model_id", "service_tier"})
_COUNTS = frozenset({"usage", "usage_metadata", "token_usage", "meta", "prompt_eval_count", "eval_count"})
_READ = _ENVELOPES | _NAMES | _COUNTS | {"type", "metadata", "output", "candidates"}
# The only text that a usage object may keep.
_LABELS = frozenset({"model", "type", "service_tier", "traffic_type", "speed", "modality", "ttl"})
_NUMBER = re.compile(r"[0-9.eE+-]{1,40}")
_SEARCHES = ("web_search_call", "file_search_call")
_HOLDERS = ("metadata", "billed_units")
# Anthropic's iterations that its top-level counts leave out.
_OUTSIDE_TOTALS = ("compaction", "advisor_message")
_TOTALS = ("total_tokens", "total_token_count")
_ADDENDS = (
    *("input_tokens", "output_tokens", "prompt_tokens", "completion_tokens", "prompt_eval_count", "eval_count"),
    *("cache_read_input_tokens", "cache_creation_input_tokens", "prompt_token_count", "candidates_token_count"),
    "iterations",
)


def plain(response: object) -> object:
    """An SDK's response object, or a list of its stream events, as dictionaries."""
    if isinstance(response, list | tuple):
        return [plain(event) for event in response]
    dump = getattr(response, "model_dump", None)
    return dump(warnings=False) if dump else response


def usage_part(response: object) -> Part | list[Part]:
    if isinstance(response, list):
        return [part for event in response if (part := body_part(event))]
    return body_part(response)


def body_part(body: object) -> Part:
    if not isinstance(body, dict):
        return {}
    kept = {}
    for spelling, value in body.items():
        if value is not None and (key := _snake(spelling)) in _READ and ((part := _kept(key, value)) or part == 0):
            kept[key] = part
    return kept


@lru_cache(maxsize=1024)
def _snake(key: object) -> str:
    return _WORD_START.sub("_", str(key)).lower()


def _kept(key: str, value: Any) -> object:
    if key in _COUNTS:
        return _numbers(key, value)
    if key in _NAMES:
        return value if isinstance(value, str) else _numbers(key, value)
    if key in _ENVELOPES:
        return body_part(value)
    if key == "type":
        return value if value in ("message_start", "message_delta") else None
    if key == "metadata" and isinstance(value, dict) and isinstance(value.get("usage"), dict):
        # Bedrock's streams. Elsewhere `metadata` is the caller's own.
        return body_part({"usage": value["usage"], "service_tier": value.get("serviceTier")})
    if key == "output" and isinstance(value, list):
        return [_search(item) for item in value if _field(item, "type") in _SEARCHES]
    if key == "candidates" and isinstance(value, list):
        return _grounding(value)
    return None


def _numbers(key: str, value: object) -> object:
    if isinstance(value, dict):
        kept = ((_snake(name), item) for name, item in value.items())
        return {name: number for name, item in kept if (number := _numbers(name, item)) is not None}
    if isinstance(value, list):
        return [_numbers(key, item) for item in value if isinstance(item, dict)]
    if isinstance(value, str):
        return value if key in _LABELS or _NUMBER.fullmatch(value) else None
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | Decimal) else None


def _search(call: dict[str, Any]) -> Part:
    return {"type": call["type"], "action": {"type": _field(call.get("action"), "type")}}


def _grounding(candidates: list[Any]) -> list[Part]:
    """Gemini bills by the number of its searches, so each query is sent blank."""
    searches = (_field(_field(candidate, "grounding_metadata"), "web_search_queries") for candidate in candidates)
    return [{"grounding_metadata": {"web_search_queries": [""] * len(queries)}} for queries in searches if queries]


def _field(parent: object, key: str) -> Any:
    return next((v for k, v in parent.items() if _snake(k) == key), None) if isinstance(parent, dict) else None


def total_tokens(part: object) -> int:
    """Input and output together, for a run's cap. Stream events carry running totals, so the highest counts."""
    counts: dict[str, int] = {}
    _collect(part, counts)
    return max(sum(counts.get(key, 0) for key in _ADDENDS), *(counts.get(key, 0) for key in _TOTALS)) if counts else 0


def _collect(part: object, counts: dict[str, int]) -> None:
    if isinstance(part, list):
        for event in part:
            _collect(event, counts)
    elif isinstance(part, dict):
        for key, value in part.items():
            if isinstance(value, int | float):
                counts[key] = max(int(value), counts.get(key, 0))
            elif key == "iterations":
                counts[key] = sum(total_tokens(one) for one in value if one.get("type") in _OUTSIDE_TOTALS)
            # LangChain's metadata repeats the usage in the provider's words.
            elif key != "response_metadata" and (key in _COUNTS or key in _ENVELOPES or key in _HOLDERS):
                _collect(value, counts)
