"""An app whose calls two instrumentors trace: OpenInference, and Anthropic's SDK itself. Variables say where to."""

import anthropic
from openinference.instrumentation.anthropic import AnthropicInstrumentor
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor

provider = TracerProvider()
# Each span is a request of its own, so the parent comes last.
provider.add_span_processor(SimpleSpanProcessor(OTLPSpanExporter()))
trace.set_tracer_provider(provider)
AnthropicInstrumentor().instrument()

client = anthropic.Anthropic()
request = {"model": "claude-haiku-4-5", "max_tokens": 9, "messages": [{"role": "user", "content": "a private prompt"}]}
labels = {"tenant.id": "traced", "user.id": "u-1", "session.id": "s-1", "gen_ai.agent.name": "triage"}
with trace.get_tracer("app").start_as_current_span("handle", attributes=labels):
    client.messages.create(**request)
    with client.messages.stream(**request) as stream:
        stream.get_final_message()
provider.shutdown()
