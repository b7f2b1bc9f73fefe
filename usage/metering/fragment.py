"""From a response, or its stream events, to the small fragment that we keep of it.

A fragment holds counts, the model and the service tier, and never a prompt or an answer. Its keys are snake_case
and it has no nulls, so a body and its SDK's dump give the same one. The parsers in `formats` read only fragments.
"""

import re
from decimal import Decimal
from functools import lru_cache
from typing import Any

from usage import values
from usage.errors import BadInput

Fragment = dict[str, Any]

_WORD_START = re.compile(r"(?<=[a-z0-9])(?=[A-Z])")
_FIELD_NAME = re.compile(r"[A-Za-z0-9_]{1,64}")
# The only text that a usage object may keep.
_LABELS = frozenset({"model", "type", "service_tier", "traffic_type", "speed", "modality", "ttl"})
_COUNT_ENDINGS = ("tokens", "count", "requests", "cost", "ticks")
# Where stream events and wrappers hold the part that has the usage.
_ENVELOPES = frozenset({"message", "response", "metadata", "delta", "x_groq", "body", "kwargs", "data"})
_NAMES = {"id": "id", "response_id": "id", "generation_id": "id", "model": "model", "model_version": "model"}
_TOOLS = {"web_search_call": "web_searches", "file_search_call": "storage_searches"}


def fragment_of(response: object) -> Fragment:
    if isinstance(response, dict):
        return _of_body(response)
    if isinstance(response, list):
        return _of_stream([event for event in response if isinstance(event, dict)])
    return {}


@lru_cache(maxsize=2048)
def snake_case(key: str) -> str:
    return _WORD_START.sub("_", key).lower()


@lru_cache(maxsize=2048)
def _snake(key: str) -> str:
    return snake_case(key) if _FIELD_NAME.fullmatch(key) else ""


def _of_body(body: dict[str, Any]) -> Fragment:
    fragment: Fragment = {}
    inner: Fragment = {}
    for spelling, value in body.items():
        if value is None:
            continue
        key = _snake(spelling)
        try:
            if key in _ENVELOPES:
                inner |= _of_envelope(key, value)
            else:
                _keep(fragment, key, value)
        except BadInput as error:
            raise error.within(spelling) from None
    if "response_metadata" in body or "input_tokens" in fragment.get("usage_metadata", ()):
        return _of_langchain_message(fragment, body.get("response_metadata"))
    if not inner:
        return fragment
    # A wrapper's own id (an event's, a batch line's) is not the response's.
    return fragment | inner if body.keys() & {"message", "response"} and _has_usage(inner) else inner | fragment


def _of_envelope(key: str, value: object) -> Fragment:
    if not isinstance(value, dict):
        return {}
    # `metadata` is the caller's own in most formats, and holds the usage only in Bedrock's streams.
    if key == "metadata":
        return (
            _of_body({"usage": value.get("usage"), "serviceTier": value.get("serviceTier")}) if _counted(value) else {}
        )
    inner = _of_body(value)
    if key in ("x_groq", "delta"):
        inner.pop("id", None)
    return inner


def _counted(metadata: dict[str, Any]) -> bool:
    return isinstance(metadata.get("usage"), dict)


def _keep(fragment: Fragment, key: str, value: Any) -> None:
    if key in _NAMES:
        if isinstance(value, str) and value:
            fragment[_NAMES[key]] = values.name(value)
    elif key in ("usage", "usage_metadata"):
        if isinstance(value, dict) and (usage := _numbers(value)):
            fragment[key] = usage
    elif key == "service_tier":
        tier = value.get("type") if isinstance(value, dict) else value
        if isinstance(tier, str) and tier:
            fragment[key] = values.name(tier)
    elif key == "meta" and isinstance(value, dict):
        if billed := _numbers(value).get("billed_units"):
            fragment["meta"] = {"billed_units": billed}
    elif key in ("prompt_eval_count", "eval_count"):
        fragment[key] = values.count(value)
    elif key == "output" and isinstance(value, list):
        fragment |= _tool_calls(value)
    elif key == "candidates" and isinstance(value, list):
        fragment |= _grounding(value)


def _numbers(usage: dict[str, Any]) -> dict[str, Any]:
    kept = {}
    for spelling, value in usage.items():
        if value is None or not (key := _snake(spelling)):
            continue
        if type(value) is not int or not 0 <= value <= values.MAX_COUNT:
            try:
                value = _checked(key, value)
            except BadInput as error:
                raise error.within(spelling) from None
        if value is not None:
            kept[key] = value
    return kept


def _checked(key: str, value: object) -> object:
    if key.endswith(("tokens", "count")) and not (key == "tokens" and isinstance(value, dict)):
        return values.count(value)
    if isinstance(value, dict):
        return _numbers(value) or None
    if key.endswith(_COUNT_ENDINGS):
        return values.number(value)
    if isinstance(value, list):
        return [_numbers(item) for item in value if isinstance(item, dict)] or None
    if isinstance(value, str):
        return values.name(value) if key in _LABELS else None
    if isinstance(value, int | float | Decimal):
        return value if Decimal(value).is_finite() else None
    return None


def _tool_calls(output: list[Any]) -> Fragment:
    """OpenAI's Responses bill their built-in searches, but list them outside `usage`."""
    found: Fragment = {}
    for item in output:
        tool = _TOOLS.get(str(item.get("type"))) if isinstance(item, dict) else None
        if tool and not _only_browses(item.get("action")):
            found[tool] = found.get(tool, 0) + 1
    return found


def _only_browses(action: object) -> bool:
    return isinstance(action, dict) and action.get("type") in ("open_page", "find", "find_in_page")


def _grounding(candidates: list[Any]) -> Fragment:
    queries = sum(
        len(found)
        for candidate in candidates
        if isinstance(found := _field(_field(candidate, "grounding_metadata"), "web_search_queries"), list)
    )
    return {"web_searches": queries} if queries else {}


def _field(parent: object, key: str) -> object:
    if not isinstance(parent, dict):
        return None
    return next((value for spelling, value in parent.items() if _snake(spelling) == key), None)


def _of_langchain_message(fragment: Fragment, metadata: object) -> Fragment:
    """A message's own id is LangChain's. What the provider said is in `response_metadata`."""
    if not isinstance(metadata, dict):
        return fragment
    return fragment | _of_body(
        {
            "id": metadata.get("id"),
            "model": metadata.get("model_name") or metadata.get("model") or metadata.get("model_id"),
            "service_tier": metadata.get("service_tier"),
            "usage": metadata.get("usage") or metadata.get("token_usage"),
        }
    )


def _has_usage(fragment: Fragment) -> bool:
    return not fragment.keys().isdisjoint(("usage", "usage_metadata", "meta"))


def _of_stream(events: list[dict[str, Any]]) -> Fragment:
    """Events carry running totals, so the last one wins and nothing is added up."""
    merged: Fragment = {}
    for event in events:
        part = _of_body(event)
        kind = event.get("type")
        if kind == "message_start":
            part["incomplete"] = True
        elif kind == "message_delta" and "usage" in part:
            # Anthropic's deltas leave out what has not changed.
            part["usage"] = merged.get("usage", {}) | part["usage"]
            merged.pop("incomplete", None)
        if "usage_metadata" in part and "usage_metadata" in merged:
            part["usage_metadata"] = _next_metadata(merged["usage_metadata"], part["usage_metadata"])
        if "id" in merged:
            part.pop("id", None)
        merged |= part
    return merged


def _next_metadata(before: dict[str, Any], chunk: dict[str, Any]) -> dict[str, Any]:
    if chunk.get("input_tokens") or "prompt_token_count" in chunk:
        # LangChain passes on some providers' running totals. They repeat the input, which a true delta does not.
        return _summed(before, chunk) if before.get("input_tokens") == 0 else chunk
    return _summed(before, chunk) if "output_tokens" in chunk else before | chunk


def _summed(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    total = first | second
    for key in first.keys() & second.keys():
        if isinstance(first[key], dict) and isinstance(second[key], dict):
            total[key] = _summed(first[key], second[key])
        elif type(first[key]) is int and type(second[key]) is int:
            total[key] = first[key] + second[key]
    return total
