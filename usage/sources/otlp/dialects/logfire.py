"""Logfire's instrumentation of the providers' SDKs."""

from contextlib import suppress

from usage import values
from usage.errors import BadInput
from usage.sources.otlp.counts import add_provider_usage
from usage.sources.otlp.dialects import genai
from usage.sources.otlp.records import NANOSECONDS, Record
from usage.sources.otlp.spans import Observation

_RAW_USAGE = "gen_ai.usage.raw"


def recognises(record: Record) -> bool:
    return "logfire.span_type" in record.attributes and genai.recognises(record)


def read(record: Record) -> Observation | None:
    kind = record.text("logfire.span_type")
    # A pending span announces one that has begun, and is sent again when it ends.
    call = None if kind == "pending_span" else genai.read(record)
    if call is None:
        return None
    # A stream is two spans: one with no usage, then a log with the usage at the moment when it ended.
    call.usage_expected = False
    if kind == "log":
        with suppress(BadInput):
            seconds = values.number(record.attributes.get("duration")).min(24 * 3600)
            call.start -= int(seconds * NANOSECONDS)
    if usage := record.json(_RAW_USAGE):
        add_provider_usage(call, _RAW_USAGE, {"usage": usage})
    return call
