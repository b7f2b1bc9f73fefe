"""Small OTLP requests, in either encoding."""

import base64
import json
import math
from dataclasses import dataclass, field
from datetime import UTC, datetime

from google.protobuf.json_format import ParseDict
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from usage.models import Call

PROMPT = "a private prompt"
PROTOBUF, JSON = "application/x-protobuf", "application/json"
BEGINNING = datetime(2026, 11, 2, 10, tzinfo=UTC)


@dataclass
class Span:
    """Ids are small numbers, and times are seconds after `BEGINNING`."""

    id: int
    attributes: dict = field(default_factory=dict)
    parent: int = 0
    trace: int = 1
    start: float = 0
    end: float = 1
    scope: str = "library"
    name: str = "span"
    failed: bool = False
    resource: dict = field(default_factory=lambda: {"service.name": "shop"})


def chat(id, tokens_in=1000, tokens_out=100, more=None, *, response=None, **fields):
    """A call in the GenAI conventions, to the model that `add_price` prices by default."""
    attributes = {
        "gen_ai.operation.name": "chat",
        "gen_ai.provider.name": "acme-ai",
        "gen_ai.request.model": "m",
        "gen_ai.usage.input_tokens": tokens_in,
        "gen_ai.usage.output_tokens": tokens_out,
        "gen_ai.response.id": response,
        "gen_ai.input.messages": PROMPT,
    }
    return Span(id, attributes | (more or {}), **fields)


def span_id(number):
    return f"ab{number:014x}" if number else ""


def trace_id(number):
    return f"cd{number:030x}"


def nanoseconds(seconds):
    return str(int(BEGINNING.timestamp()) * 10**9 + round(seconds * 10**9))


def pairs(attributes):
    kinds = {str: "stringValue", int: "intValue", float: "doubleValue", bool: "boolValue"}
    listed = []
    for key, value in attributes.items():
        if isinstance(value, dict):
            value = json.dumps(value)
        if isinstance(value, float) and math.isnan(value):
            listed.append({"key": key, "value": {"doubleValue": "NaN"}})
        elif value is not None:
            listed.append({"key": key, "value": {kinds[type(value)]: value}})
    return listed


def traces(*spans):
    return {"resourceSpans": [_resource_spans(span) for span in spans]}


def _resource_spans(span):
    encoded = {
        "traceId": trace_id(span.trace),
        "spanId": span_id(span.id),
        "parentSpanId": span_id(span.parent),
        "name": span.name,
        "startTimeUnixNano": nanoseconds(span.start),
        "endTimeUnixNano": nanoseconds(span.end),
        "attributes": pairs(span.attributes),
        "events": [{"name": "exception", "attributes": pairs({"exception.message": PROMPT})}],
        "status": {"code": 2, "message": PROMPT} if span.failed else {},
    }
    return {
        "resource": {"attributes": pairs(span.resource)},
        "scopeSpans": [{"scope": {"name": span.scope}, "spans": [encoded]}],
    }


def logs(service, *events):
    """Each event is its attributes."""
    records = [
        {"timeUnixNano": nanoseconds(5), "body": {"stringValue": PROMPT}, "attributes": pairs(event)}
        for event in events
    ]
    resource = {"attributes": pairs({"service.name": service})}
    return {"resourceLogs": [{"resource": resource, "scopeLogs": [{"logRecords": records}]}]}


def as_protobuf(document):
    request = ExportLogsServiceRequest() if "resourceLogs" in document else ExportTraceServiceRequest()
    return ParseDict(_with_base64_ids(document), request).SerializeToString()


def _with_base64_ids(node, key=""):
    if isinstance(node, dict):
        return {name: _with_base64_ids(value, name) for name, value in node.items()}
    if isinstance(node, list):
        return [_with_base64_ids(item) for item in node]
    return base64.b64encode(bytes.fromhex(node)).decode() if key.endswith("Id") else node


def post(api, document, encoding=JSON):
    path = "/v1/logs" if "resourceLogs" in document else "/v1/traces"
    return api.client.post(path, as_protobuf(document) if encoding == PROTOBUF else json.dumps(document), encoding)


def send(api, *spans, encoding=JSON):
    response = post(api, traces(*spans), encoding)
    assert (response.status_code, response.content) == (200, b"{}" if encoding == JSON else b"")


def stored(*fields):
    """The calls in order of time, each as its one field or a tuple of several."""
    return list(Call.objects.order_by("called_at", "external_id").values_list(*fields, flat=len(fields) == 1))
