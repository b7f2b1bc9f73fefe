"""Records from OTLP's binary encoding."""

from collections.abc import Iterable, Iterator
from math import isnan

from google.protobuf.message import DecodeError, Message
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.common.v1.common_pb2 import KeyValue
from opentelemetry.proto.logs.v1.logs_pb2 import LogRecord
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status

from usage.errors import BadInput
from usage.sources.otlp.records import MAX_KEY, Attributes, Record, Resource

_SCALARS = frozenset({"int_value", "double_value", "bool_value"})


def spans_in(body: bytes) -> Iterator[Record]:
    request = ExportTraceServiceRequest()
    _parse(request, body)
    for of_resource in request.resource_spans:
        resource = Resource(_attributes(of_resource.resource.attributes))
        for of_scope in of_resource.scope_spans:
            scope = of_scope.scope.name
            for span in of_scope.spans:
                yield _span(span, resource, scope)


def logs_in(body: bytes) -> Iterator[Record]:
    request = ExportLogsServiceRequest()
    _parse(request, body)
    for of_resource in request.resource_logs:
        resource = Resource(_attributes(of_resource.resource.attributes))
        for of_scope in of_resource.scope_logs:
            for log in of_scope.log_records:
                yield _log(log, resource, of_scope.scope.name)


def _parse(request: Message, body: bytes) -> None:
    try:
        request.ParseFromString(body)
    except DecodeError:
        raise BadInput(f"The body is not an {request.DESCRIPTOR.name} in protobuf.") from None


def _span(span: Span, resource: Resource, scope: str) -> Record:
    return Record(
        resource,
        scope,
        span.name,
        _attributes(span.attributes),
        span.trace_id.hex(),
        span.span_id.hex(),
        span.parent_span_id.hex(),
        span.start_time_unix_nano,
        span.end_time_unix_nano,
        failed=span.status.code == Status.STATUS_CODE_ERROR,
    )


def _log(log: LogRecord, resource: Resource, scope: str) -> Record:
    time = log.time_unix_nano or log.observed_time_unix_nano
    name = log.event_name or log.body.string_value
    attributes = _attributes(log.attributes)
    return Record(resource, scope, name, attributes, log.trace_id.hex(), "", log.span_id.hex(), time, time, is_log=True)


def _attributes(pairs: Iterable[KeyValue]) -> Attributes:
    attributes: Attributes = {}
    for pair in pairs:
        key, value = pair.key, pair.value
        if len(key) > MAX_KEY:
            continue
        # Most values are text, and asking for that first is quicker than asking what kind each is.
        if text := value.string_value:
            attributes[key] = text
        # JavaScript libraries write NaN for a count that they were not told.
        elif (kind := value.WhichOneof("value")) in _SCALARS and not isnan(value.double_value):
            attributes[key] = getattr(value, kind)
    return attributes
