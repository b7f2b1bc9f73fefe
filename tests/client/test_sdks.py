import asyncio
import gc
import inspect
import json
from contextlib import suppress
from decimal import Decimal

import anthropic
import httpx
import openai
import pytest
from pydantic import BaseModel

from costtracker_client import RunCapExceeded, Tracker, exchange, stainless, tails
from costtracker_client.langchain import CostCallback
from costtracker_client.providers import provider_at
from costtracker_client.routes import Route, route_at
from tests.client.app import CHAT, CLAUDE, CLAUDE_COST, GPT, GPT_COST, MESSAGE, PROMPT
from tests.client.standins import ANSWER, Turn

RESPONSE = {"model": GPT, "input": PROMPT}


class Verdict(BaseModel):
    verdict: str


OPENAI_STYLES = {
    "chat": lambda client: client.chat.completions.create(**CHAT),
    "chat, streamed": lambda client: client.chat.completions.create(**CHAT, stream=True),
    "chat.stream": lambda client: client.chat.completions.stream(**CHAT),
    "chat.parse": lambda client: client.chat.completions.parse(**CHAT, response_format=Verdict),
    "responses": lambda client: client.responses.create(**RESPONSE),
    "responses, streamed": lambda client: client.responses.create(**RESPONSE, stream=True),
    "responses.stream": lambda client: client.responses.stream(**RESPONSE),
    "responses.parse": lambda client: client.responses.parse(**RESPONSE, text_format=Verdict),
    "copy": lambda client: client.with_options(timeout=50).with_options(max_retries=1).chat.completions.create(**CHAT),
    "raw": lambda client: client.chat.completions.with_raw_response.create(**CHAT),
    "streaming response": lambda client: client.chat.completions.with_streaming_response.create(**CHAT),
}
ANTHROPIC_STYLES = {
    "messages": lambda client: client.messages.create(**MESSAGE),
    "messages, streamed": lambda client: client.messages.create(**MESSAGE, stream=True),
    "messages.stream": lambda client: client.messages.stream(**MESSAGE),
    "messages.parse": lambda client: client.messages.parse(**MESSAGE, output_format=Verdict),
    "beta": lambda client: client.beta.messages.create(**MESSAGE),
    "copy": lambda client: client.with_options(timeout=50).messages.create(**MESSAGE),
    "raw": lambda client: client.messages.with_raw_response.create(**MESSAGE),
    "streaming response": lambda client: client.messages.with_streaming_response.create(**MESSAGE),
}


def consume(result):
    if hasattr(result, "__enter__"):
        with result as opened:
            list(opened.iter_lines() if hasattr(opened, "iter_lines") else opened)


async def aconsume(result):
    result = await result if inspect.isawaitable(result) else result
    if hasattr(result, "__aenter__"):
        async with result as opened:
            [item async for item in (opened.iter_lines() if hasattr(opened, "iter_lines") else opened)]


@pytest.mark.parametrize(
    ("sdk", "kinds", "styles", "cost"),
    [
        ("openai", (openai.OpenAI, openai.AsyncOpenAI), OPENAI_STYLES, GPT_COST),
        ("anthropic", (anthropic.Anthropic, anthropic.AsyncAnthropic), ANTHROPIC_STYLES, CLAUDE_COST),
    ],
)
def test_every_call_style_is_one_call_at_its_exact_cost(app, sdk, kinds, styles, cost):
    client, async_client = (app.tracker.wrap(getattr(app, sdk)(kind)) for kind in kinds)

    async def call_all():
        for name, style in styles.items():
            with app.tracker.context(step_name=name):
                consume(style(client))
                await aconsume(style(async_client))

    asyncio.run(call_all())

    assert app.column("stepName", "status", "provider", "costUsd", "promptChars", "responseChars") == [
        (name, "ok", sdk, cost, len(PROMPT), len(ANSWER)) for name in styles for _ in range(2)
    ]
    assert app.requests_made() == list(range(2 * len(styles)))


def test_embeddings_are_metered_and_free_requests_are_not(app):
    client, claude = app.tracker.wrap(app.openai()), app.tracker.wrap(app.anthropic())
    client.embeddings.create(model="text-embedding-3-small", input=[PROMPT, PROMPT])
    client.models.list()
    claude.messages.count_tokens(model=CLAUDE, messages=MESSAGE["messages"])

    assert app.column("costUsd", "promptChars") == [(Decimal("0.00002"), 2 * len(PROMPT))]


def test_a_gzipped_answer_is_read_and_its_latency_measured(app):
    app.provider.will(Turn(gzipped=True, seconds=0.05))
    app.tracker.wrap(app.anthropic()).messages.create(**MESSAGE)

    [call] = app.calls()
    assert call["costUsd"] == CLAUDE_COST
    assert call["latencyMs"] >= 50


def test_stream_usage_is_asked_for_without_changing_what_the_caller_receives(app):
    def received(client, **options):
        chunks = client.chat.completions.create(**CHAT, stream=True, **options)
        return [chunk.to_dict() | {"id": ""} for chunk in chunks]

    wrapped, bare = app.tracker.wrap(app.openai()), app.openai()
    asked = {"stream_options": {"include_usage": True}}

    assert received(wrapped) == received(bare)
    assert app.provider.requests[0] == app.provider.requests[1] | asked
    assert received(wrapped, **asked) == received(bare, **asked)
    assert received(wrapped, stream_options={"include_usage": False}) == received(bare)
    assert app.column("costUsd") == [GPT_COST] * 3


def test_a_provider_that_rejects_the_usage_option_gets_the_request_as_it_was(app):
    app.provider.will(Turn(422, error="stream_options: extra inputs are not permitted"))
    client = app.tracker.wrap(app.openai())
    for _ in range(2):
        chunks = client.chat.completions.create(**CHAT, stream=True)
        assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == ANSWER

    assert ["stream_options" in request for request in app.provider.requests] == [True, False, False]
    assert app.column("status", "usage") == [("ok", None), ("ok", None)]


def test_one_model_that_rejects_the_usage_option_does_not_end_it_for_the_others(app):
    app.provider.will(Turn(400, error="unknown field stream_options"))
    client = app.tracker.wrap(app.openai())
    for model in ("strict", GPT):
        consume(client.chat.completions.create(**CHAT | {"model": model}, stream=True))

    assert app.column("costUsd") == [None, GPT_COST]


def test_an_error_that_only_quotes_the_usage_option_does_not_end_it(app):
    app.provider.will(Turn(422, error="no role in {'stream_options': {}}"), Turn(422, error="no role in {}"))
    client = app.tracker.wrap(app.openai())
    with pytest.raises(openai.UnprocessableEntityError):
        client.chat.completions.create(**CHAT, stream=True)
    consume(client.chat.completions.create(**CHAT, stream=True))

    assert app.column("status", "costUsd") == [("error", None), ("ok", GPT_COST)]


def test_another_bad_request_reaches_the_caller_whole(app):
    app.provider.will(Turn(400, error="no such model"))
    with pytest.raises(openai.BadRequestError, match="no such model"):
        app.tracker.wrap(app.openai()).chat.completions.create(**CHAT, stream=True)

    assert app.column("status", "metadata") == [("error", {"error": "HTTP 400"})]


def test_running_totals_are_not_added_up(app):
    app.provider.will(Turn(running_totals=True))
    consume(app.tracker.wrap(app.openai()).chat.completions.create(**CHAT, stream=True))

    assert app.column("costUsd") == [GPT_COST]


def test_each_attempt_is_a_call_and_those_of_a_request_share_its_id(app):
    app.provider.will(Turn(500), Turn(429), Turn(), Turn(529), Turn(), Turn())
    app.tracker.wrap(app.openai()).chat.completions.create(**CHAT)
    claude = app.tracker.wrap(app.anthropic(anthropic.AsyncAnthropic))

    async def ask_twice():
        await claude.messages.create(**MESSAGE)
        await claude.messages.create(**MESSAGE)

    asyncio.run(ask_twice())

    assert app.column("status") == ["error", "error", "ok", "error", "ok", "ok"]
    assert app.requests_made() == [0, 0, 0, 1, 1, 2]
    retries = app.api("GET", f"workspaces/{app.tenant}/token-usage/retries")
    assert (retries["requests"], retries["attempts"], retries["finalCostUsd"]) == (3, 6, GPT_COST + 2 * CLAUDE_COST)


def test_concurrent_tasks_keep_their_own_context_and_request(app):
    app.provider.will(*[Turn(500, seconds=0.05)] * 2)
    client = app.tracker.wrap(app.openai(openai.AsyncOpenAI))

    async def ask(case):
        with app.tracker.context(case_id=case):
            await client.chat.completions.create(**CHAT)

    async def ask_all():
        with app.tracker.context(skill_id="triage"):
            await asyncio.gather(*map(ask, range(4)))

    asyncio.run(ask_all())

    calls = app.column("skillId", "caseId", "requestId")
    assert len(calls) == 6
    assert sorted(call[:2] for call in set(calls)) == [("triage", case) for case in "0123"]
    assert len({call[2] for call in calls}) == 4


def test_a_timed_out_attempt_is_aborted_at_an_unknown_cost(app):
    app.provider.will(Turn(hangs=True))
    with pytest.raises(openai.APITimeoutError):
        app.tracker.wrap(app.openai(timeout=0.2, max_retries=0)).chat.completions.create(**CHAT)

    assert app.column("status", "model", "costUsd", "promptChars") == [("aborted", GPT, None, len(PROMPT))]


def test_an_unreachable_provider_is_an_error(app, closed_url):
    client = app.tracker.wrap(anthropic.Anthropic(base_url=closed_url, api_key="none", max_retries=0))
    with pytest.raises(anthropic.APIConnectionError):
        client.messages.create(**MESSAGE)

    assert app.column("status", "metadata") == [("error", {"error": "ConnectError"})]


def test_an_abandoned_stream_is_recorded_with_what_is_known(app):
    app.provider.usual = Turn(stops_after=3)
    claude, gpt = app.tracker.wrap(app.anthropic()), app.tracker.wrap(app.openai())
    with claude.messages.stream(**MESSAGE) as stream:
        next(stream.text_stream)
    for _ in gpt.chat.completions.create(**CHAT, stream=True):
        break

    first, second = app.calls()
    assert (first["status"], first["usage"]["inputTokens"], first["responseChars"]) == ("aborted", 1000, 12)
    assert first["flags"] == ["incompleteStream"]
    assert (second["status"], second["usage"]) == ("aborted", None)


def test_a_stream_that_is_dropped_unread_is_recorded(app):
    app.tracker.wrap(app.openai()).chat.completions.create(**CHAT, stream=True)
    gc.collect()

    assert app.column("status") == ["aborted"]


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_stream_that_is_closed_as_it_is_collected_raises_nothing(app):
    def read(stream, cycle):
        with stream:
            yield from stream

    cycle = []
    cycle.append(read(app.tracker.wrap(app.openai()).chat.completions.create(**CHAT, stream=True), cycle))
    next(cycle[0])
    del cycle
    gc.collect()

    assert app.column("status") == ["aborted"]


def test_a_cancelled_task_is_aborted(app):
    app.provider.will(Turn(stops_after=3))
    claude = app.tracker.wrap(app.anthropic(anthropic.AsyncAnthropic))

    async def read():
        async for event in await claude.messages.create(**MESSAGE, stream=True):
            if event.type == "content_block_delta":
                asyncio.current_task().cancel()

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(read())

    [call] = app.calls()
    assert (call["status"], call["usage"]["inputTokens"]) == ("aborted", 1000)


@pytest.mark.parametrize(("then", "status"), [("end", "aborted"), ("break", "error"), ("error", "error")])
def test_a_stream_that_stops_early_is_not_ok(app, then, status):
    app.provider.will(Turn(stops_after=3, then=then))
    with suppress(anthropic.APIError):
        consume(app.tracker.wrap(app.anthropic()).messages.create(**MESSAGE, stream=True))

    [call] = app.calls()
    assert (call["status"], call["usage"]["inputTokens"]) == (status, 1000)


def test_only_the_wrapped_client_is_metered_and_only_once(app):
    shared = httpx.Client()
    wrapped, bare = app.openai(http_client=shared), app.openai(http_client=shared)
    assert app.tracker.wrap(app.tracker.wrap(wrapped)) is wrapped
    with wrapped:
        consume(wrapped.chat.completions.create(**CHAT, stream=True))
        bare.chat.completions.create(**CHAT)

    assert shared.is_closed
    assert app.column("costUsd") == [GPT_COST]


def test_the_provider_comes_from_the_base_url_unless_it_is_given(app, monkeypatch):
    monkeypatch.setattr(exchange, "provider_at", {"127.0.0.1": "deepseek"}.get)
    app.tracker.wrap(app.openai()).chat.completions.create(**CHAT)
    app.tracker.wrap(app.openai(), provider="azure").chat.completions.create(**CHAT)

    assert app.column("provider") == ["deepseek", "azure"]


def test_the_clouds_name_the_model_in_the_path():
    named = {
        "/v1/projects/p/locations/l/publishers/anthropic/models/claude@2025:streamRawPredict": "claude@2025",
        "/model/us.anthropic.claude-v1:0/invoke-with-response-stream": "us.anthropic.claude-v1:0",
        "/openai/deployments/whisper/audio/transcriptions": "whisper",
        "/v1/audio/transcriptions": None,
    }
    assert {path: exchange._model_in(path) for path in named} == named


def test_hosts_name_their_providers():
    named = {
        "api.deepseek.com": "deepseek",
        "eu.api.openai.com": "openai",
        "acme.openai.azure.com": "azure",
        "generativelanguage.googleapis.com": "google",
        "API.X.AI": "x-ai",
        "api.deepseek.com.example": None,
        "localhost": None,
    }
    assert {host: provider_at(host) for host in named} == named


def test_a_fault_in_metering_does_not_reach_the_app(provider, closed_url, monkeypatch, caplog):
    monkeypatch.setattr(exchange, "_json_body", lambda request: json.loads("{"))
    client = Tracker(closed_url, "key").wrap(openai.OpenAI(base_url=f"{provider.url}/v1", api_key="none"))

    assert client.chat.completions.create(**CHAT).choices[0].message.content == ANSWER
    assert "costtracker failed" in caplog.text


def test_wrapping_something_else_says_what_to_do(app):
    with pytest.raises(TypeError, match="cannot wrap a dict"):
        app.tracker.wrap({})


def until_finish_reason(chunks):
    for chunk in chunks:
        if chunk.choices[0].finish_reason:
            return


async def auntil_finish_reason(client):
    async for chunk in await client.chat.completions.create(**CHAT, stream=True):
        if chunk.choices[0].finish_reason:
            return


def test_leaving_a_stream_where_its_answer_ends_still_gives_its_cost(app):
    client = app.tracker.wrap(app.openai())
    kept_open = client.chat.completions.create(**CHAT, stream=True)
    until_finish_reason(kept_open)
    until_finish_reason(client.chat.completions.create(**CHAT, stream=True, stream_options={"include_usage": True}))
    asyncio.run(auntil_finish_reason(app.tracker.wrap(app.openai(openai.AsyncOpenAI))))
    with app.tracker.wrap(app.anthropic()).messages.create(**MESSAGE, stream=True) as events:
        next(event for event in events if event.type == "message_delta")

    assert app.column("status", "costUsd") == [("ok", GPT_COST)] * 3 + [("ok", CLAUDE_COST)]


def test_a_provider_that_stalls_before_the_usage_does_not_hold_the_app(app, monkeypatch):
    monkeypatch.setattr(tails, "TAIL_SECONDS", 0.05)
    app.provider.usual = Turn(stops_after=3, resumes=True)
    client = app.tracker.wrap(app.openai())
    with client.chat.completions.create(**CHAT, stream=True) as left:
        until_finish_reason(left)
    asyncio.run(auntil_finish_reason(app.tracker.wrap(app.openai(openai.AsyncOpenAI))))
    read_to_the_end = client.chat.completions.create(**CHAT, stream=True)
    until_finish_reason(read_to_the_end)
    app.provider.released.set()

    assert list(read_to_the_end) == []
    assert app.column("status", "costUsd") == [("aborted", None), ("aborted", None), ("ok", GPT_COST)]


@pytest.mark.parametrize("kind", ["application/json", "text/plain"])
def test_a_stream_of_the_wrong_content_type_looks_as_it_would_unwrapped(app, kind):
    app.provider.usual = Turn(stream_type=kind)
    chunks = app.tracker.wrap(app.openai()).chat.completions.create(**CHAT, stream=True)

    assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == ANSWER
    assert app.column("costUsd") == [GPT_COST]


def test_a_whole_answer_to_a_request_for_a_stream_is_read(app):
    app.provider.will(Turn(ignores_stream=True))
    client = app.tracker.wrap(app.openai())
    with client.chat.completions.with_streaming_response.create(**CHAT, stream=True) as response:
        assert response.json()["choices"][0]["message"]["content"] == ANSWER

    assert app.column("status", "costUsd") == [("ok", GPT_COST)]


def test_a_cut_body_that_forbids_a_retry_is_not_retried(app):
    app.provider.usual = Turn(cut_short=True)
    with pytest.raises(openai.APIConnectionError):
        app.tracker.wrap(app.openai()).chat.completions.create(**CHAT)
    with pytest.raises(openai.APIConnectionError):
        asyncio.run(app.tracker.wrap(app.openai(openai.AsyncOpenAI)).chat.completions.create(**CHAT))

    assert (len(app.provider.requests), app.column("status")) == (2, ["error", "error"])


def test_uploads_keep_their_model(app):
    client = app.tracker.wrap(app.openai())
    client.audio.transcriptions.create(model="whisper-1", file=("a.wav", b"private sound"))
    client.images.edit(model="gpt-image-1", image=("a.png", b"private picture"), prompt=PROMPT)

    transcription, edit = app.calls()
    # 90 seconds at $0.006 a minute.
    assert (transcription["model"], transcription["costUsd"]) == ("whisper-1", Decimal("0.009"))
    assert (edit["model"], edit["promptChars"], edit["usage"]["outputTokens"]) == ("gpt-image-1", len(PROMPT), 4000)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_unknown_paid_route_is_recorded_capped_and_warned_of_once(app, caplog):
    client = app.tracker.wrap(app.openai())
    with app.tracker.context(max_calls=2):
        client.files.create(file=("a.txt", b"private"), purpose="batch")
        for _ in range(2):
            client.videos.create(model="sora-2", prompt=PROMPT)
        with pytest.raises(RunCapExceeded):
            client.videos.create(model="sora-2", prompt=PROMPT)

    assert app.column("status", "model", "usage", "costUsd") == [("ok", "sora-2", None, None)] * 2
    assert caplog.text.count("does not know how POST /videos is billed") == 1


def test_a_route_is_paid_unless_it_is_known_to_be_free():
    vertex = "/v1beta1/projects/p/locations/l/publishers"
    paths = {
        Route.GENERATES: ["/openai/deployments/files/chat/completions", f"{vertex}/google/models/g:generateContent"],
        Route.BILLED_OTHERWISE: ["/v1/images/variations", "/v1beta/models/e:batchEmbedContents"],
        Route.UNKNOWN: [
            *("/v1/videos/video_1/remix", "/v1/rerank", "/v1/threads/t/runs", "/v1/fine_tuning/jobs"),
            *("/api/projects/p/openai/v1/videos", f"{vertex}/google/models/veo:predictLongRunning", "/async-invoke"),
        ],
        Route.FREE: [
            *("/v1/moderations", "/v1/messages/batches", "/v1/responses/resp_1/cancel", "/v1/responses/input_tokens"),
            *("/v1/chat/completions/chatcmpl-1", "/upload/v1beta/files", "/openai/files", "/v1/threads/t/messages"),
            *(f"{vertex}/anthropic/models/count-tokens:rawPredict", "/v1/organization/invites"),
        ],
    }
    assert {route: [path for path in paths[route] if route_at(path) is route] for route in paths} == paths


def test_the_providers_id_is_sent_so_that_another_source_can_be_joined(app):
    client, claude = app.tracker.wrap(app.openai()), app.tracker.wrap(app.anthropic())
    for streamed in (False, True):
        consume(client.chat.completions.create(**CHAT, stream=streamed))
        consume(client.responses.create(**RESPONSE, stream=streamed))
        consume(claude.messages.create(**MESSAGE, stream=streamed))
    app.tracker.record(response=app.openai().chat.completions.create(**CHAT))
    app.tracker.record(response=app.gpt().invoke(PROMPT))
    app.claude().invoke(PROMPT, {"callbacks": [CostCallback(app.tracker)]})

    assert app.column("responseId") == app.provider.ids


def test_an_old_sdks_attempts_share_a_request_and_its_refusals_pass(app, monkeypatch):
    """As far as today's SDK can play an old one. tests/client/versions.py tries the real ones."""
    monkeypatch.setitem(stainless._LETS_REFUSALS_PASS, "openai", [99])
    app.tracker.instrument()
    app.provider.will(Turn(500))
    client = app.openai(default_headers={"x-stainless-retry-count": "0"})
    with app.tracker.context(max_calls=3):
        for _ in range(2):
            client.chat.completions.create(**CHAT)
        with pytest.raises(RunCapExceeded):
            asyncio.run(app.openai(openai.AsyncOpenAI).chat.completions.create(**CHAT))

    assert app.requests_made() == [0, 0, 1]
