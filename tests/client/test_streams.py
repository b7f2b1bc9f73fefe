"""Streams: asking for their usage unnoticed, and recording them however they end."""

import asyncio
import gc
from contextlib import suppress

import anthropic
import openai
import pytest

from tests.client.app import CHAT, GPT, GPT_COST, MESSAGE, consume
from tests.client.standins import ANSWER, Turn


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
