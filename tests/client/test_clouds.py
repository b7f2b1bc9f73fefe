"""Gemini and Bedrock, through their real SDKs."""

import asyncio
import json
from decimal import Decimal

import anthropic
import pytest
from botocore.exceptions import ClientError, EventStreamError, ReadTimeoutError, ResponseStreamingError
from google.genai.errors import ClientError as GeminiError

from costtracker_client import BudgetExceeded, RunCapExceeded
from tests.client.app import CLAUDE_COST, MESSAGE, PROMPT
from tests.client.clouds import GEMINI, LLAMA, PROFILE
from tests.client.standins import ANSWER, Turn

CONTENT = {"model": GEMINI, "contents": PROMPT}
# Per million tokens: 600 fresh at $0.30, 400 cached at $0.03, 200 out at $2.50.
GEMINI_COST = Decimal("0.000692")
CONVERSE = {"modelId": PROFILE, "messages": [{"role": "user", "content": [{"text": PROMPT}]}]}
# A regional profile costs a tenth more: 1,000 in at $1.10, 200 out at $5.50.
CONVERSE_COST = Decimal("0.0022")
INVOKE = {"modelId": PROFILE, "body": json.dumps(MESSAGE)}


def test_every_call_style_of_gemini_is_one_call_at_its_exact_cost(app):
    client, bare = app.tracker.wrap(app.provider.gemini()), app.provider.gemini()

    async def call_async():
        await client.aio.models.generate_content(**CONTENT)
        return [chunk.text async for chunk in await client.aio.models.generate_content_stream(**CONTENT)]

    assert client.models.generate_content(**CONTENT).text == ANSWER
    assert "".join(chunk.text for chunk in client.models.generate_content_stream(**CONTENT)) == ANSWER
    client.chats.create(model=GEMINI).send_message(PROMPT)
    assert "".join(asyncio.run(call_async())) == ANSWER
    client.models.count_tokens(**CONTENT)
    bare.models.generate_content(**CONTENT)

    expected = ("ok", "google", GEMINI_COST, len(PROMPT), len(ANSWER))
    assert app.column("status", "provider", "costUsd", "promptChars", "responseChars") == [expected] * 5
    assert app.column("responseId") == app.provider.ids[:5]


@pytest.mark.filterwarnings("ignore:Interactions")
def test_geminis_interactions_are_metered_with_their_retries(app):
    app.provider.will(Turn(503))
    client = app.tracker.wrap(app.provider.gemini(retry_options={"attempts": 2, "initial_delay": 0.001}))
    client.interactions.create(model=GEMINI, input=PROMPT)
    list(client.interactions.create(model=GEMINI, input=PROMPT, stream=True))

    assert app.column("status", "costUsd") == [("error", None), ("ok", GEMINI_COST), ("ok", GEMINI_COST)]
    assert app.requests_made() == [0, 0, 1]


def test_geminis_attempts_share_a_request(app):
    app.provider.will(Turn(503), Turn(), Turn(400))
    client = app.tracker.wrap(app.provider.gemini(retry_options={"attempts": 2, "initial_delay": 0, "jitter": 0}))
    client.models.generate_content(**CONTENT)
    with pytest.raises(GeminiError):
        client.models.generate_content(**CONTENT)

    assert app.column("metadata") == [{"error": "HTTP 503"}, None, {"error": "HTTP 400"}]
    assert app.requests_made() == [0, 0, 1]


def test_a_gemini_stream_that_is_left_is_aborted_unless_its_answer_was_whole(app):
    client = app.tracker.wrap(app.provider.gemini())
    next(client.models.generate_content_stream(**CONTENT))
    for chunk in client.models.generate_content_stream(**CONTENT):
        if chunk.candidates[0].finish_reason:
            break

    calls = [(call["status"], call["usage"]["totalTokens"]) for call in app.calls()]
    assert calls == [("aborted", 1000), ("ok", 1200)]


def test_gemini_and_bedrock_reserve_their_estimates_and_are_refused_at_once(app):
    app.set_budget("0.000001")
    tracker = app.new_tracker(enforce_budgets=True)
    gemini = tracker.wrap(app.provider.gemini(retry_options={"attempts": 3}))
    bedrock = tracker.wrap(app.provider.bedrock(attempts=3))
    config = {"max_output_tokens": 300, "system_instruction": "Be brief"}
    for call in (
        lambda: gemini.models.generate_content(**CONTENT, config=config),
        lambda: asyncio.run(gemini.aio.models.generate_content(**CONTENT, config=config)),
        lambda: bedrock.converse(**CONVERSE, system=[{"text": "Be brief"}], inferenceConfig={"maxTokens": 300}),
    ):
        with pytest.raises(BudgetExceeded):
            call()

    asked = [json.loads(body) for body in app.gateway.sent_to("reservations")]
    assert [(one["model"], one["inputTokens"], one["maxOutputTokens"]) for one in asked] == [
        (model, 7, 300) for model in (GEMINI, GEMINI, PROFILE)
    ]
    assert (app.provider.requests, app.calls()) == ([], [])


def test_converse_and_its_stream_are_priced_by_the_profile(app):
    client = app.tracker.wrap(app.provider.bedrock())
    client.converse(**CONVERSE)
    assert len(list(client.converse_stream(**CONVERSE)["stream"])) == 5
    left = client.converse_stream(**CONVERSE)["stream"]
    for event in left:
        if "messageStop" in event:
            break
    app.provider.bedrock().converse(**CONVERSE)

    expected = ("ok", "aws", CONVERSE_COST, len(PROMPT), len(ANSWER))
    assert app.column("status", "provider", "costUsd", "promptChars", "responseChars") == [expected] * 3
    assert app.column("responseId") == app.provider.ids[:3]


def test_invoke_model_is_recorded_whether_or_not_its_body_is_read(app):
    client = app.tracker.wrap(app.provider.bedrock())
    client.invoke_model(**INVOKE)
    assert json.load(client.invoke_model(**INVOKE)["body"])["content"][0]["text"] == ANSWER
    assert len(list(client.invoke_model_with_response_stream(**INVOKE)["body"])) == 7
    options = {"aws_access_key": "none", "aws_secret_key": "none", "aws_region": "us-east-1"}
    claude = app.tracker.wrap(anthropic.AnthropicBedrock(base_url=app.provider.url, **options))
    list(claude.messages.create(**MESSAGE | {"model": PROFILE}, stream=True))

    assert app.column("status", "costUsd", "responseChars") == [("ok", CLAUDE_COST * Decimal("1.1"), len(ANSWER))] * 4


def test_a_model_with_a_body_of_its_own_is_counted_and_capped(app):
    client = app.tracker.wrap(app.provider.bedrock())
    ask = {"modelId": LLAMA, "body": json.dumps({"prompt": PROMPT})}
    with app.tracker.context(max_tokens=2400):
        client.invoke_model(**ask)
        list(client.invoke_model_with_response_stream(**ask)["body"])
        with pytest.raises(RunCapExceeded, match="2,400 tokens"):
            client.invoke_model(**ask)

    assert [(call["usage"]["inputTokens"], call["usage"]["outputTokens"]) for call in app.calls()] == [(1000, 200)] * 2


def test_bedrocks_failures_are_recorded_and_reach_the_app_as_they_would(app, monkeypatch):
    monkeypatch.setattr("botocore.retries.standard.ExponentialBackoff.delay_amount", lambda *arguments: 0.001)
    app.provider.will(Turn(500), Turn(400), Turn(then="throttle"), Turn(cut_short=True), Turn(hangs=True))
    client = app.tracker.wrap(app.provider.bedrock(attempts=2))
    with pytest.raises(ClientError):
        client.converse(**CONVERSE)
    with pytest.raises(EventStreamError):
        list(client.converse_stream(**CONVERSE)["stream"])
    cut = client.invoke_model(**INVOKE)["body"]
    with pytest.raises(ResponseStreamingError):
        cut.read()
    with pytest.raises(ReadTimeoutError):
        app.tracker.wrap(app.provider.bedrock(read_timeout=0.1)).converse(**CONVERSE)

    assert app.column("status") == ["error", "error", "error", "error", "aborted"]
    assert app.requests_made() == [0, 0, 1, 2, 3]


def test_another_aws_service_cannot_be_wrapped(app):
    with pytest.raises(TypeError, match="cannot wrap a STS"):
        app.tracker.wrap(app.provider.bedrock("sts"))
