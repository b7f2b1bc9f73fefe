import gzip
import json

import pytest
from django.db import OperationalError
from django.test import Client
from google.rpc.status_pb2 import Status
from hypothesis import given, settings
from hypothesis import strategies as st
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse

from tests.helpers import Api
from tests.otlp.building import JSON, PROMPT, PROTOBUF, Span, as_protobuf, chat, post, stored, traces
from tests.otlp.test_dialects import SPANS
from usage.api import otlp
from usage.models import IntakeProblem
from usage.sources.otlp import protobuf
from usage.sources.otlp.recent import RecentSpans


def test_an_empty_request_succeeds_in_its_own_encoding(api):
    for path in ("/v1/traces", "/v1/logs"):
        replies = [api.client.generic("POST", path, b"", CONTENT_TYPE=PROTOBUF), api.client.post(path, b"{}", JSON)]
        assert [(reply.status_code, reply["Content-Type"], reply.content) for reply in replies] == [
            (200, PROTOBUF, b""),
            (200, JSON, b"{}"),
        ]


def test_a_span_that_is_too_large_to_decode_whole_is_read_the_same(monkeypatch):
    more = {"gen_ai.output.messages": "é" * 500, "gen_ai.request.temperature": 0.5, "gen_ai.request.stream": True}
    body = as_protobuf(traces(chat(1, more=more, parent=2, failed=True), chat(3)))
    whole = list(protobuf.spans_in(body))
    monkeypatch.setattr(protobuf, "DECODED_WHOLE", 60)
    assert list(protobuf.spans_in(body)) == whole
    assert (whole[0].failed, more.items() <= whole[0].attributes.items(), len(whole)) == (True, True, 2)


def test_a_span_is_the_same_in_either_encoding_and_gzipped(api):
    document = traces(chat(1))
    post(api, document)
    zipped = gzip.compress(as_protobuf(document))
    assert api.client.post("/v1/traces", zipped, PROTOBUF, headers={"Content-Encoding": "gzip"}).status_code == 200
    assert stored("external_id") == ["cd000000000000000000000000000001:ab00000000000001"]


def test_a_bad_span_is_rejected_by_name_and_the_rest_are_stored(api):
    response = post(api, traces(chat(1, -5), chat(2), chat(0), chat(3, start=-(10**9))), PROTOBUF)
    partial = ExportTraceServiceResponse.FromString(response.content).partial_success
    assert (response.status_code, partial.rejected_spans, len(stored("id"))) == (200, 3, 1)
    for field in ("gen_ai.usage.input_tokens: cannot be negative", "spanId", "startTimeUnixNano"):
        assert field in partial.error_message


def test_a_successful_span_with_neither_usage_nor_an_id_gets_a_warning(api):
    partial = post(api, traces(chat(1, None, None))).json()["partialSuccess"]
    assert partial == {
        "errorMessage": "A span from library had neither usage nor a response id, so it was not counted."
    }
    assert stored("id") == []


def test_usage_with_neither_a_model_nor_an_operation_gets_a_warning(api):
    span = chat(1, more={"gen_ai.operation.name": None, "gen_ai.request.model": None})
    assert "neither a model nor an operation" in post(api, traces(span)).json()["partialSuccess"]["errorMessage"]


def test_usage_under_an_operation_that_we_do_not_know_gets_a_warning(api):
    spans = [chat(n, more={"gen_ai.operation.name": name}) for n, name in enumerate(("divine", "invoke_agent"), 1)]
    message = post(api, traces(*spans)).json()["partialSuccess"]["errorMessage"]
    assert (message, stored("id")) == ("A span with usage was not counted, since its operation is divine.", [])


@pytest.mark.parametrize(
    ("body", "encoding", "status", "words"),
    [
        (b"\xff\xff\xff", PROTOBUF, 400, "not an ExportTraceServiceRequest"),
        (b'{"resourceSpans": [', JSON, 400, "not valid JSON"),
        (b'{"resourceSpans": 5}', JSON, 400, "resourceSpans: must be a list"),
        (b"hello", "text/plain", 415, "Content-Type must be"),
        (gzip.compress(b" " * 2001), JSON, 413, "after decompression"),
    ],
)
def test_a_refusal_is_a_status_message_in_the_requests_encoding(api, monkeypatch, body, encoding, status, words):
    monkeypatch.setattr(otlp, "MAX_BATCH", 2000)
    response = api.client.post("/v1/traces", body, encoding)
    message = Status.FromString(response.content).message if encoding == PROTOBUF else response.json()["message"]
    assert (response.status_code, words in message) == (status, True)


def test_a_deeply_structured_attribute_does_not_lose_the_batch(api):
    schema = {"stringValue": "string"}
    for _ in range(30):
        schema = {"kvlistValue": {"values": [{"key": "properties", "value": schema}]}}
    document = traces(chat(1))
    [span] = document["resourceSpans"][0]["scopeSpans"][0]["spans"]
    span["attributes"].append({"key": "gen_ai.tool.definitions", "value": schema})
    assert (post(api, document).status_code, stored("input_tokens")) == (200, [1000])


def test_a_batch_of_long_prompts_is_taken(api):
    spans = [chat(number, more={"gen_ai.input.messages": "x" * 600_000}) for number in range(1, 21)]
    assert (post(api, traces(*spans), PROTOBUF).status_code, len(stored("id"))) == (200, 20)


def test_it_needs_a_key_with_the_ingest_scope(db):
    anonymous = Client().post("/v1/traces", b"{}", JSON)
    assert (anonymous.status_code, anonymous["WWW-Authenticate"]) == (401, "Bearer")
    assert post(Api("read"), traces(chat(1))).status_code == 403


def test_a_database_fault_asks_for_a_retry_and_stores_nothing(api, monkeypatch):
    def fail(*arguments, **options):
        raise OperationalError("deadlock detected")

    with monkeypatch.context() as patch:
        patch.setattr(RecentSpans, "save", fail)
        patch.setattr(otlp.connection, "close_if_unusable_or_obsolete", lambda: None)
        response = post(api, traces(chat(1)), PROTOBUF)
    assert (response.status_code, response["Retry-After"], stored("id")) == (503, "2", [])
    assert "unavailable" in Status.FromString(response.content).message


def test_a_rejected_value_is_not_kept_among_the_problems(api):
    post(api, traces(chat(1, PROMPT), chat(2, f"{PROMPT}'s end")))
    assert list(IntakeProblem.objects.values_list("source", "key_name", "message", "times")) == [
        ("otlp", "test", "gen_ai.usage.input_tokens: must be a number, not '…'", 2)
    ]


KEYS = sorted({key for _, attributes in SPANS.values() for key in attributes} | {"user.id", "tenant.id", "metadata"})
ODD_VALUES = [
    "",
    "\0",
    "\ud800",
    "😀" * 300,
    "{",
    '{"usage": {"cache_creation": 5}}',
    '{"input": "x"}',
    "{1: 2}",
    "chat",
]
ODD_VALUES += [-1, 2**63 - 1, 1.5, float("inf"), True]


@settings(max_examples=15)
@given(st.lists(st.dictionaries(st.sampled_from(KEYS), st.sampled_from(ODD_VALUES), max_size=6), min_size=12))
def test_no_value_of_an_attribute_loses_the_batch(api, changes):
    pairs = zip(SPANS.values(), changes, strict=False)
    spans = [
        Span(n, attributes | odd, scope=scope, parent=n % 3) for n, ((scope, attributes), odd) in enumerate(pairs, 1)
    ]
    assert api.client.post("/v1/traces", json.dumps(traces(*spans)), JSON).status_code == 200
