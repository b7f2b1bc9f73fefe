"""What the JavaScript client sends of requests and responses. A function stands in for the network here."""

import json

import pytest

from tests.client.clouds import EVENT_STREAM, frame
from tests.client.standins import sse
from tests.client.vectors import REQUESTS, RESPONSES, conditions_in, python_call_for
from tests.client_js import node

PROGRAM = """
import { json } from "node:stream/consumers";
import { Tracker } from "costtracker-client";

const calls = [];
globalThis.fetch = async (_, { body }) => calls.push(...JSON.parse(body)) && Response.json({ rejected: [] });
const read = [];
for (const { url, headers, body, type, answer, size } of await json(process.stdin)) {
    const bytes = Buffer.from(answer, "hex");
    const chunks = [];
    for (let at = 0; at < bytes.length; at += size) chunks.push(bytes.subarray(at, at + size));
    const fetch = async () => new Response(ReadableStream.from(chunks), { headers: { "content-type": type } });
    const tracker = new Tracker({ url: "http://127.0.0.1:9", fetch });
    const response = await tracker.fetch(url, { method: "POST", headers, body: JSON.stringify(body) });
    read.push(Buffer.from(await response.arrayBuffer()).toString("hex"));
    await tracker.flush();
}
console.log(JSON.stringify([calls, read]));
"""


def exchange(answer=b"{}", type="application/json", size=10**6, **request):
    sent = {"url": "http://127.0.0.1:9/v1/chat/completions", "headers": {}, "body": {}, **request}
    return {**sent, "type": type, "answer": answer.hex(), "size": size}


def through_the_client(exchanges):
    """The calls that it sends, and the bytes that the app reads."""
    (calls, read), log = node.run_module(PROGRAM, {}, given=exchanges)
    assert (log, "private" in json.dumps(calls)) == ("", False)
    return calls, list(map(bytes.fromhex, read))


def on_the_wire(response, size):
    if isinstance(response, dict):
        return exchange(json.dumps(response).encode(), size=size)
    if "metadata" in response[-1]:
        return exchange(b"".join(frame(*each) for event in response for each in event.items()), EVENT_STREAM, size)
    return exchange(b"".join(map(sse, response)), "text/event-stream", size)


@pytest.mark.parametrize("size", [1, 7, 10**6])
def test_it_keeps_the_fields_that_the_vectors_name_wherever_the_bytes_are_cut(size):
    exchanges = [on_the_wire(vector["response"], size) for vector in RESPONSES]
    calls, read = through_the_client(exchanges)
    assert read == [bytes.fromhex(each["answer"]) for each in exchanges]
    for call, vector in zip(calls, RESPONSES, strict=True):
        assert (call["response"], call.get("responseId"), call["status"]) == (
            vector["kept"],
            vector["responseId"],
            "ok",
        )


def test_a_request_gives_the_fields_that_the_vectors_name_and_the_python_clients_summary():
    calls, _ = through_the_client([exchange(url=v["url"], headers=v["headers"], body=v["body"]) for v in REQUESTS])
    for call, vector in zip(calls, REQUESTS, strict=True):
        assert conditions_in(call) == vector["call"]
        assert call["payloadSummary"] == python_call_for(vector)["payloadSummary"]


def test_a_very_long_history_has_a_summary_of_bounded_size():
    vector = REQUESTS[0] | {"body": {"messages": [{"content": "x" * (n % 97)} for n in range(700)]}}
    [call], _ = through_the_client([exchange(body=vector["body"])])
    assert (len(call["payloadSummary"]["sections"]), call["payloadSummary"]) == (
        500,
        python_call_for(vector)["payloadSummary"],
    )


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_only_the_usage_that_the_client_asked_for_is_hidden_wherever_the_bytes_are_cut(line_end):
    shown = [": keep-alive", 'data: {"choices":[],"prompt_filter_results":[]}', 'data: {"choices":[{"text":"é😀"}]%s}']
    hidden = 'data: {"choices":[],"usage":{"prompt_tokens":9}}'

    def stream(*events):
        return "".join(event + 2 * line_end for event in (*events, "data: [DONE]"))

    sent = (stream(*shown, hidden) % ',"usage":null').encode()
    calls, read = through_the_client(
        [exchange(sent, "text/event-stream", n, body={"stream": True}) for n in (1, 2, 999)]
    )
    assert read == [(stream(*shown) % "").encode()] * 3
    assert [call["response"] for call in calls] == [[{"usage": {"prompt_tokens": 9}}]] * 3


@pytest.mark.parametrize(
    ("answer", "type", "status"),
    [
        (b'[{"candidates": [{"finishReason": "STOP"}], "usageMetadata": {"promptTokenCount": 9}}]', "text/json", "ok"),
        (b'{"error": {"message": "private"}}', "application/json", "error"),
        (b'{"usage": {"prompt_', "application/json", "aborted"),
        (b'data: {"type": "error", "error": {"message": "private"}}\n\n', "text/event-stream", "error"),
        (frame("throttlingException", {"message": "private"}, "exception"), EVENT_STREAM, "error"),
        (b"A private transcript.", "text/plain", "ok"),
        (b"\xff\x00{", "audio/mpeg", "ok"),
        (b'data: {"choices": 7, "delta": [null], "candidates": [null]}\n\ndata: null\n\n', "", "aborted"),
    ],
)
def test_an_odd_answer_passes_unchanged_and_gets_the_right_status(answer, type, status):
    [call], [read] = through_the_client([exchange(answer, type)])
    assert (read, call["status"]) == (answer, status)


def test_usage_that_follows_an_error_event_is_kept():
    events = [{"error": {"message": "private"}}, {"choices": [], "usage": {"prompt_tokens": 9}}, "[DONE]"]
    [call], _ = through_the_client([on_the_wire(events, 1)])
    assert (call["status"], call["response"]) == ("error", [{"usage": {"prompt_tokens": 9}}])
