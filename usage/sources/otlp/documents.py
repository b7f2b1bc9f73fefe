"""Records from OTLP's JSON encoding.

Protobuf's own JSON reader will not do: it takes the ids, which OTLP writes in hex, for base64.
"""

import base64
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any

from usage import exactjson
from usage.errors import BadInput, TooLarge, shown
from usage.metering.formats.fields import label, part
from usage.sources.otlp.records import MAX_KEY, Attributes, Record, Resource

Json = dict[str, Any]

# Tempo and the first releases of the protocol have other names for the same lists.
_RESOURCE_SPANS = ("resourceSpans", "batches")
_SCOPE_SPANS = ("scopeSpans", "instrumentationLibrarySpans")
_HEX = re.compile(r"[0-9a-fA-F]*")
_INTEGER = re.compile(r"-?[0-9]{1,20}")
_ERROR_CODES = (2, "2", "STATUS_CODE_ERROR")
# Each level of a structured attribute, such as a tool's schema, takes four of JSON.
_MAX_DEPTH = 256


def decoded(body: bytes) -> object:
    if exactjson.has_more_values(body, exactjson.MAX_VALUES):
        raise TooLarge(f"A request may hold {exactjson.MAX_VALUES:,} JSON values. Send smaller batches, or protobuf.")
    return exactjson.loads(body.strip() or b"{}", _MAX_DEPTH)


def is_document(document: object) -> bool:
    return isinstance(document, dict) and any(key in document for key in (*_RESOURCE_SPANS, "resourceLogs"))


def records_in(document: object) -> Iterator[Record | BadInput]:
    yield from spans_in(document)
    yield from logs_in(document)


def spans_in(document: object) -> Iterator[Record | BadInput]:
    for of_resource in _objects(document, *_RESOURCE_SPANS):
        resource = Resource(_attributes(part(of_resource, "resource")))
        for of_scope in _objects(of_resource, *_SCOPE_SPANS):
            scope = label(part(of_scope, "scope") or part(of_scope, "instrumentationLibrary"), "name")
            for span in _items(of_scope, "spans"):
                yield _record(_span, span, resource, scope)


def logs_in(document: object) -> Iterator[Record | BadInput]:
    for of_resource in _objects(document, "resourceLogs"):
        resource = Resource(_attributes(part(of_resource, "resource")))
        for of_scope in _objects(of_resource, "scopeLogs"):
            for log in _items(of_scope, "logRecords"):
                yield _record(_log, log, resource, label(part(of_scope, "scope"), "name"))


def _items(parent: object, *spellings: str) -> list[Any]:
    if not isinstance(parent, dict):
        raise BadInput(f"The body must be a JSON object with {spellings[0]}, not {shown(parent)}.")
    for key in spellings:
        items = parent.get(key)
        if isinstance(items, list):
            return items
        if items is not None:
            raise BadInput(f"must be a list, not {shown(items)}", key)
    return []


def _objects(parent: object, *spellings: str) -> list[Json]:
    items = _items(parent, *spellings)
    if not all(isinstance(item, dict) for item in items):
        raise BadInput("must be a list of objects", spellings[0])
    return items


def _record(
    decode: Callable[[Json, Resource, str], Record], item: object, resource: Resource, scope: str
) -> Record | BadInput:
    if not isinstance(item, dict):
        return BadInput(f"a span or log record must be a JSON object, not {shown(item)}")
    try:
        return decode(item, resource, scope)
    except BadInput as error:
        return error


def _span(span: Json, resource: Resource, scope: str) -> Record:
    return Record(
        resource,
        scope,
        label(span, "name"),
        _attributes(span),
        _id(span, "traceId"),
        _id(span, "spanId"),
        _id(span, "parentSpanId"),
        _time(span, "startTimeUnixNano"),
        _time(span, "endTimeUnixNano"),
        failed=part(span, "status").get("code") in _ERROR_CODES,
    )


def _log(log: Json, resource: Resource, scope: str) -> Record:
    time = _time(log, "timeUnixNano") or _time(log, "observedTimeUnixNano")
    name = label(log, "eventName") or label(part(log, "body"), "stringValue")
    trace_id, parent_id = _id(log, "traceId"), _id(log, "spanId")
    return Record(resource, scope, name, _attributes(log), trace_id, "", parent_id, time, time, is_log=True)


def _id(item: Json, key: str) -> str:
    text = item.get(key) or ""
    if not isinstance(text, str):
        raise BadInput(f"must be hex digits, not {shown(text)}", key)
    if _HEX.fullmatch(text):
        return text.lower()
    try:
        # Tempo, and whatever else writes the protobuf messages as JSON, gives base64.
        return base64.b64decode(text, validate=True).hex()
    except ValueError:
        raise BadInput(f"must be hex digits, not {shown(text)}", key) from None


def _time(item: Json, key: str) -> int:
    time = _integer(item.get(key) or 0)
    if isinstance(time, float | Decimal) and Decimal(time).is_finite() and 0 <= time < 2**64:
        return int(time)
    if type(time) is not int:
        raise BadInput(f"must be a number of nanoseconds, not {shown(time)}", key)
    return time


def _integer(value: object) -> object:
    """A 64-bit integer may be written as text. Anything else is left for whoever reads it to refuse."""
    if isinstance(value, str) and _INTEGER.fullmatch(value):
        return int(value)
    return value


def _attributes(item: Json) -> Attributes:
    attributes: Attributes = {}
    for pair in _items(item, "attributes"):
        if not isinstance(pair, dict):
            raise BadInput("must be a list of objects", "attributes")
        key, value = label(pair, "key"), _scalar(part(pair, "value"))
        if len(key) <= MAX_KEY and value is not None and value != "":
            attributes[key] = value
    return attributes


def _scalar(value: Json) -> object:
    if "intValue" in value:
        scalar = _integer(value["intValue"])
    else:
        scalar = value.get("stringValue", value.get("doubleValue", value.get("boolValue")))
    # JavaScript libraries write NaN for a count that they were not told.
    if isinstance(scalar, dict | list) or ("doubleValue" in value and str(scalar) == "NaN"):
        return None
    return scalar
