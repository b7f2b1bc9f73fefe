"""`POST /v1/traces` against `POST /api/calls`, with the same kind of calls and the same size of batch."""

import json
from datetime import datetime
from hashlib import sha256

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from tests.benchmarks.harness import Figure, batches, generated_calls, installation, peak_megabytes
from tests.benchmarks.load import CLIENTS, seconds_to_post
from usage.metering import formats
from usage.metering.fragment import fragment_of
from usage.models import Call

BATCH = 512
ROUNDS = 4
PROMPT = json.dumps([{"role": "user", "parts": [{"type": "text", "content": "What does this cost? " * 95}]}])
TAGS = {"service": "shop", "environment": "prod"}


def run(scale):
    """The two routes take turns, so that both meet the same sizes of ledger. The first round only warms up."""
    a_round = max(int(100 * scale), CLIENTS) * BATCH
    key = installation().key("ingest")
    seconds = {"spans": [], "calls": []}
    peaks = []
    with installation().serve() as server:
        for number in range(ROUNDS + 1):
            spans = [_as_spans(batch) for batch in _batches(a_round, seed=2 * number)]
            seconds["spans"].append(seconds_to_post(f"{server.url}/v1/traces", key, spans, "application/x-protobuf"))
            calls = [json.dumps(batch).encode() for batch in _batches(a_round, seed=2 * number + 1)]
            seconds["calls"].append(seconds_to_post(f"{server.url}/api/calls", key, calls))
            peaks.append(peak_megabytes(server.pid))
    assert (
        Call.objects.filter(source="otlp", cost_usd__gt=0).count() == Call.objects.count() / 2 == a_round * (ROUNDS + 1)
    )
    count = a_round * ROUNDS
    of_spans, of_calls = count / sum(seconds["spans"][1:]), count / sum(seconds["calls"][1:])
    yield Figure(f"{count:,} spans with 2 KB prompts", of_spans, "calls/s", of_calls, "POST /api/calls", at_least=0.5)
    yield Figure("the server's peak memory", peaks[-1], "MB", peaks[1], "after a quarter of them", at_most=1.15)


def _batches(count, seed):
    for batch in batches(generated_calls(count, seed), BATCH):
        yield [call | {"responseId": f"resp-{call['id']}", "tags": TAGS} for call in batch]


def _as_spans(calls):
    request = ExportTraceServiceRequest()
    of_resource = request.resource_spans.add()
    _set(of_resource.resource, {"service.name": TAGS["service"], "deployment.environment.name": TAGS["environment"]})
    of_scope = of_resource.scope_spans.add()
    of_scope.scope.name = "benchmark"
    for call in calls:
        of_run = sha256(call["runId"].encode()).digest()
        span = of_scope.spans.add(name="chat", trace_id=of_run[:16], parent_span_id=of_run[-8:])
        span.span_id = sha256(call["id"].encode()).digest()[:8]
        span.start_time_unix_nano = int(datetime.fromisoformat(call["calledAt"]).timestamp() * 10**9)
        span.end_time_unix_nano = span.start_time_unix_nano + call["latencyMs"] * 10**6
        _set(span, _attributes(call))
    return request.SerializeToString()


def _attributes(call):
    reading = formats.read(fragment_of(call["response"]))
    return {
        "gen_ai.operation.name": "chat",
        "gen_ai.request.model": reading.model,
        "gen_ai.response.model": reading.model,
        "gen_ai.response.id": call["responseId"],
        "gen_ai.input.messages": PROMPT,
        "gen_ai.usage.input_tokens": reading.counts.input,
        "gen_ai.usage.output_tokens": reading.counts.output,
        "gen_ai.usage.cache_read.input_tokens": reading.counts.cache_read,
        "gen_ai.agent.name": call["skillId"],
        "tenant.id": call["tenant"],
        "session.id": call["caseId"],
        "costtracker.phase": call["phase"],
    }


def _set(message, attributes):
    for key, value in attributes.items():
        setattr(message.attributes.add(key=key).value, "string_value" if isinstance(value, str) else "int_value", value)
