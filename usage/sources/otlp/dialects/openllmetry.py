"""OpenLLMetry, by Traceloop. Its older releases name the operation `llm.request.type`."""

from usage.sources.otlp.dialects import genai
from usage.sources.otlp.records import Record
from usage.sources.otlp.spans import Observation

KIND = "traceloop.span.kind"
LABELS = {"traceloop.workflow.name": "workflow", "traceloop.entity.name": "function"}
APP_PREFIXES = ("traceloop.association.properties.",)
COUNTS = genai.COUNTS | {"llm.usage.total_tokens": "total", "llm.usage.reasoning_tokens": "reasoning"}
_CALLS = genai.CALLS | {"completion", "embedding", "rerank"}
_NOT_CALLS = ("workflow", "task", "agent", "tool")
_OF_ANTHROPIC = "opentelemetry.instrumentation.anthropic"


def recognises(record: Record) -> bool:
    attributes = record.attributes
    if record.scope == _OF_ANTHROPIC and genai.recognises(record):
        return True
    return KIND in attributes or "llm.request.type" in attributes or "llm.usage.total_tokens" in attributes


def read(record: Record) -> Observation | None:
    kind = record.text(KIND)
    if kind == "agent":
        record.attributes.setdefault("gen_ai.agent.name", record.text("traceloop.entity.name"))
    operation = record.text(genai.OPERATION, "llm.request.type")
    if kind in _NOT_CALLS or (operation and operation not in _CALLS):
        return None
    call = genai.observe(record, COUNTS)
    call.may_be_wrapper = not operation
    call.output_runs_high = record.scope == _OF_ANTHROPIC
    return call
