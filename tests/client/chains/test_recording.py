"""Each of LangChain's model calls is recorded once, with its cost and labels."""

import asyncio
from contextlib import aclosing
from contextvars import Context

import openai
import pytest
from langchain.agents import create_agent
from langchain.chat_models import init_chat_model
from langchain_core.caches import InMemoryCache
from langchain_core.messages import HumanMessage
from langchain_core.runnables import ConfigurableField
from langchain_openai import OpenAI, OpenAIEmbeddings
from pydantic import BaseModel

from costtracker_client.langchain import CostCallback
from tests.client.app import CHAT, CLAUDE_COST, GPT, GPT_COST, PROMPT
from tests.client.chains.parts import LANGCHAINS_WARNINGS, LOOK_UP, TASK, TEMPLATE, drain, look_up
from tests.client.standins import ANSWER, Turn
from tests.installation import wait_for

pytestmark = LANGCHAINS_WARNINGS


@pytest.mark.parametrize("enforce", [False, True])
@pytest.mark.parametrize("route", ["callback", "wrapped", "both"])
def test_every_call_style_is_recorded_once(app, wait, route, enforce):
    tracker = app.new_tracker(enforce_budgets=enforce)
    model = app.gpt() if route == "callback" else tracker.wrap(app.gpt())
    config = {"callbacks": [] if route == "wrapped" else [CostCallback(tracker)], "metadata": {"case_id": 81}}

    model.invoke(PROMPT, config)
    list(model.stream(PROMPT, config))
    wait(model.ainvoke(PROMPT, config))
    wait(drain(model.astream(PROMPT, config)))
    wait(drain(model.astream_events(PROMPT, config)))
    model.batch([PROMPT] * 2, config)
    model.generate([[HumanMessage(PROMPT)]] * 2, **config)

    expected = ("ok", GPT_COST, "81", len(PROMPT), len(ANSWER))
    assert app.column("status", "costUsd", "caseId", "promptChars", "responseChars") == [expected] * 9
    assert app.requests_made() == list(range(9))
    assert len(app.gateway.sent_to("reservations")) == len(set(app.column("reservationId")) - {None}) == 9 * enforce


def test_anthropic_and_the_responses_api_are_priced_exactly(app, config, wait):
    app.claude().invoke(PROMPT, config)
    wrapped = app.tracker.wrap(app.claude())
    list(wrapped.stream(PROMPT, config))
    wait(wrapped.ainvoke(PROMPT, config))
    list(app.gpt(use_responses_api=True).stream(PROMPT, config))

    assert app.column("provider", "costUsd") == [("anthropic", CLAUDE_COST)] * 3 + [("openai", GPT_COST)]


def test_running_totals_are_not_added_up(app, config):
    app.provider.will(Turn(running_totals=True))
    list(app.gpt().stream(PROMPT, config))

    assert app.column("costUsd") == [GPT_COST]


def test_a_stream_without_usage_is_warned_of_and_wrapping_cures_it(app, config, caplog):
    model = app.gpt(stream_usage=False)
    list(model.stream(PROMPT, config))
    list(app.tracker.wrap(model).stream(PROMPT, config))

    assert app.column("costUsd") == [None, GPT_COST]
    assert "stream_usage=True" in caplog.text


def test_completion_models_and_embeddings_are_recorded(app, config):
    app.openai(OpenAI, model=GPT).generate([PROMPT], **config)
    embeddings = app.openai(OpenAIEmbeddings, model="text-embedding-3-small", check_embedding_ctx_length=False)
    app.tracker.wrap(embeddings).embed_query(PROMPT)

    assert [call["usage"]["totalTokens"] for call in app.calls()] == [1200, 1000]


def test_metadata_names_the_tenant_and_beats_the_context(app, config):
    with app.tracker.context(tenant="other", skill_id="triage", case_id="outer"):
        metadata = {"tenant": app.tenant, "caseId": "case-81", "user_id": 3, "note": "private"}
        (TEMPLATE | app.gpt()).invoke({"question": PROMPT}, {**config, "metadata": metadata})

    assert app.column("skillId", "caseId", "userId") == [("triage", "case-81", "3")]


def test_an_agents_steps_are_one_run_of_separate_requests(app, config, wait):
    app.provider.will(LOOK_UP, LOOK_UP, Turn(), LOOK_UP, Turn())
    agent = create_agent(app.gpt(), [look_up], name="researcher")
    agent.invoke(TASK, config)
    wait(drain(agent.astream_events(TASK, config)))

    assert app.requests_made() == [0, 1, 2, 3, 4]
    assert app.column("costUsd", "stepName") == [(GPT_COST, "researcher")] * 5
    first, *_, last = ids = app.column("runId")
    assert first != last
    assert ids == [first] * 3 + [last] * 2


@pytest.mark.filterwarnings("ignore:.*(beta|experimental|is deprecated)")
@pytest.mark.parametrize("wrapped", [False, True])
def test_an_agent_streamed_as_protocol_events_is_recorded(app, config, wrapped):
    agent = create_agent(app.tracker.wrap(app.gpt()) if wrapped else app.gpt())
    list(agent.stream_events(TASK, config, version="v3"))

    assert app.column("status", "costUsd", "responseChars") == [("ok", GPT_COST, len(ANSWER))]


def test_an_answer_cut_off_at_its_length_limit_keeps_its_cost(app, config):
    class Verdict(BaseModel):
        verdict: str

    app.provider.will(Turn(finish="length"))
    with pytest.raises(openai.LengthFinishReasonError):
        app.gpt().with_structured_output(Verdict).invoke(PROMPT, config)

    assert app.column("status", "costUsd") == [("error", GPT_COST)]


@pytest.mark.parametrize("wrapped", [False, True])
def test_an_abandoned_stream_is_aborted(app, config, wait, wrapped):
    app.provider.usual = Turn(stops_after=1)
    model = app.tracker.wrap(app.gpt()) if wrapped else app.gpt()

    async def leave_early():
        async with aclosing(model.astream(PROMPT, config)) as stream:
            await anext(stream)
        await asyncio.to_thread(wait_for, lambda: len(app.calls()) == 2)

    next(model.stream(PROMPT, config))
    wait(leave_early())

    assert app.column("status", "responseChars") == [("aborted", 12)] * 2


def test_a_wrapped_call_made_while_a_model_streams_is_a_call_of_its_own(app, config):
    stream = app.claude().stream(PROMPT, config)
    next(stream)
    app.tracker.wrap(app.openai()).chat.completions.create(**CHAT)
    list(stream)

    assert app.column("provider") == ["anthropic", "openai"]


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_cache_hit_costs_nothing_and_can_be_reviewed(app, wrapped):
    hits = []
    tracker = app.new_tracker(review_cache_hit=hits.append, review_rate=1, enforce_budgets=True)
    app.set_budget("1")
    model = app.gpt(cache=InMemoryCache(), callbacks=[CostCallback(tracker)])
    for _ in range(2):
        (tracker.wrap(model) if wrapped else model).invoke(PROMPT)

    assert app.column("status", "costUsd") == [("ok", GPT_COST), ("cacheHit", 0)]
    assert (app.budget()["used"], app.budget()["held"]) == (GPT_COST, 0)
    assert [(hit.prompt[0].content, hit.response.content, hit.labels["tenant"]) for hit in hits] == [
        (PROMPT, ANSWER, app.tenant)
    ]


def test_other_trackers_names_give_the_tenant_and_the_run_where_nothing_else_does(app, config):
    chain = TEMPLATE | app.gpt()
    named = {"workspace_id": app.tenant, "skill_run_id": "r-7"}
    Context().run(chain.invoke, {"question": PROMPT}, {**config, "metadata": named})
    chain.invoke({"question": PROMPT}, {**config, "metadata": {**named, "workspace_id": "other", "run_id": "r-8"}})

    assert app.column("runId") == ["r-7", "r-8"]


def test_a_configurable_model_is_metered_or_refused(app):
    limit = {"max_tokens": ConfigurableField("limit")}
    fields = app.tracker.wrap(app.gpt().configurable_fields(**limit))
    choice = app.tracker.wrap(app.gpt().configurable_alternatives(ConfigurableField("llm"), claude=app.claude()))
    fields.invoke(PROMPT, {"configurable": {"limit": 9}})
    choice.invoke(PROMPT)
    choice.invoke(PROMPT, {"configurable": {"llm": "claude"}})
    assert app.column("costUsd") == [GPT_COST, GPT_COST, CLAUDE_COST]

    for makes_clients in (
        init_chat_model(GPT, configurable_fields=["model"]),
        app.claude().configurable_fields(**limit),
        app.gpt().configurable_alternatives(ConfigurableField("llm"), claude=app.claude),
        app.gpt().with_fallbacks([init_chat_model()]),
    ):
        with pytest.raises(TypeError, match=r"Use tracker\.instrument"):
            app.tracker.wrap(makes_clients)
