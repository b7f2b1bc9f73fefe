import asyncio
from contextlib import aclosing
from contextvars import Context, copy_context

import openai
import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import ModelFallbackMiddleware, ModelRetryMiddleware, ToolRetryMiddleware
from langchain.chat_models import init_chat_model
from langchain_core.caches import InMemoryCache
from langchain_core.messages import HumanMessage
from langchain_core.output_parsers import JsonOutputParser
from langchain_core.prompts import ChatPromptTemplate
from langchain_core.runnables import ConfigurableField, RunnableLambda
from langchain_openai import OpenAI, OpenAIEmbeddings
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from pydantic import BaseModel

from costtracker_client import BudgetExceeded, RunCapExceeded
from costtracker_client.langchain import BudgetMiddleware, CostCallback, runs
from tests.client.app import CHAT, CLAUDE_COST, GPT, GPT_COST, MESSAGES, PROMPT
from tests.client.standins import ANSWER, Turn
from tests.installation import wait_for

# LangChain's own, about its batches, its completion models and the handlers that a refusal leaves uncalled.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Unexpected type for token usage", "ignore:deprecated", "ignore:coroutine 'ahandle_event' was never awaited"
)

TASK = {"messages": MESSAGES}
TEMPLATE = ChatPromptTemplate([("user", "Answer {question}")])
AT_ONCE = {"wait_exponential_jitter": False}
LOOK_UP = Turn(tool="look_up")


def look_up() -> str:
    """Look something up."""
    return "a private finding"


@pytest.fixture(autouse=True)
def no_run_is_left_open():
    yield
    assert runs._open == {}


@pytest.fixture
def config(app):
    return {"callbacks": [CostCallback(app.tracker)]}


@pytest.fixture(scope="module")
def wait():
    """One loop for all tests, since LangChain shares its async HTTP clients. Each test brings its own context."""
    with asyncio.Runner() as runner:
        yield lambda coroutine: runner.run(coroutine, context=copy_context())


async def drain(stream):
    return [item async for item in stream]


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


def test_an_agents_retries_and_fallbacks_share_their_steps_request(app, config, wait):
    middleware = [
        ModelFallbackMiddleware(app.claude()),
        ModelRetryMiddleware(max_retries=1, on_failure="error", initial_delay=0),
    ]
    agent = create_agent(app.gpt(), [look_up], middleware=middleware)
    for invoke in (agent.invoke, lambda *arguments: wait(agent.ainvoke(*arguments))):
        app.provider.will(Turn(500), LOOK_UP, Turn(500), Turn(500), Turn())
        invoke(TASK, config)

    assert app.requests_made() == [0, 0, 1, 1, 1, 2, 2, 3, 3, 3]
    assert app.column("costUsd") == [None, GPT_COST, None, None, CLAUDE_COST] * 2


@pytest.mark.parametrize("wrapped", [False, True])
def test_retries_and_fallbacks_of_a_runnable_share_a_request(app, config, wait, wrapped):
    gpt, claude = (app.tracker.wrap(model) if wrapped else model for model in (app.gpt(), app.claude()))
    question = {"question": PROMPT}
    other_chain = ChatPromptTemplate([("user", "Please answer {question}")]) | claude
    for attempt in (
        lambda: gpt.with_retry(**AT_ONCE).invoke(PROMPT, config),
        lambda: wait(gpt.with_retry(**AT_ONCE).ainvoke(PROMPT, config)),
        lambda: gpt.with_fallbacks([claude]).invoke(PROMPT, config),
        lambda: wait(gpt.with_fallbacks([claude]).ainvoke(PROMPT, config)),
        lambda: list(gpt.with_fallbacks([claude]).stream(PROMPT, config)),
        lambda: (TEMPLATE | gpt).with_fallbacks([other_chain]).invoke(question, config),
        lambda: (TEMPLATE | gpt.with_fallbacks([claude])).invoke(question, config),
    ):
        app.provider.will(Turn(500))
        attempt()

    assert app.requests_made() == [number // 2 for number in range(14)]
    assert app.column("status") == ["error", "ok"] * 7


def test_wrapping_a_model_with_fallbacks_meters_them_all(app):
    app.provider.will(Turn(500))
    app.tracker.wrap(app.gpt().bind_tools([look_up]).with_fallbacks([app.claude()])).invoke(PROMPT)

    assert (app.column("provider"), app.requests_made()) == (["openai", "anthropic"], [0, 0])


def test_a_model_called_by_a_tool_is_in_the_agents_run_and_under_its_cap(app, config):
    def look_up() -> str:
        """Ask another model."""
        return app.claude().invoke(PROMPT).text

    app.provider.usual = LOOK_UP
    middleware = [ToolRetryMiddleware(initial_delay=0)]
    agent = create_agent(app.gpt(), [look_up], middleware=middleware, checkpointer=InMemorySaver())
    with app.tracker.context(max_calls=3), pytest.raises(RunCapExceeded):
        list(agent.stream(TASK, {**config, "configurable": {"thread_id": "1"}}, stream_mode="messages"))

    assert app.column("provider") == ["openai", "anthropic", "openai"]
    assert (len(set(app.column("runId"))), app.requests_made()) == (1, [0, 1, 2])


@pytest.mark.filterwarnings("ignore:.*(beta|experimental|is deprecated)")
@pytest.mark.parametrize("wrapped", [False, True])
def test_an_agent_streamed_as_protocol_events_is_recorded(app, config, wrapped):
    agent = create_agent(app.tracker.wrap(app.gpt()) if wrapped else app.gpt())
    list(agent.stream_events(TASK, config, version="v3"))

    assert app.column("status", "costUsd", "responseChars") == [("ok", GPT_COST, len(ANSWER))]


def test_the_sdks_own_retries_join_those_of_the_chain(app, config):
    app.provider.will(Turn(500), Turn(500), Turn(500))
    app.tracker.wrap(app.gpt(max_retries=1)).with_retry(**AT_ONCE).invoke(PROMPT, config)

    assert app.requests_made() == [0, 0, 0, 0]


def test_an_answer_that_failed_to_parse_is_billed_as_a_wasted_attempt(app, config):
    app.provider.will(Turn(), Turn(text="not JSON"))
    two_steps = app.gpt() | (lambda message: message.content) | app.gpt() | JsonOutputParser()
    two_steps.with_retry(**AT_ONCE).invoke(PROMPT, config)

    assert app.requests_made() == [0, 1, 0, 1]
    assert app.api("GET", f"workspaces/{app.tenant}/token-usage/retries")["wastedCostUsd"] == 2 * GPT_COST


def test_going_on_to_another_question_after_a_failure_is_no_retry(app, config):
    def ask_each(questions):
        return app.gpt().batch(questions, {"max_concurrency": 1}, return_exceptions=True)

    app.provider.will(Turn(500))
    RunnableLambda(ask_each).invoke(["one", "two"], config)

    assert app.requests_made() == [0, 1]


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


@pytest.mark.parametrize("route", ["callback", "wrapped"])
def test_no_retry_or_fallback_swallows_a_refusal(app, wait, route):
    app.set_budget("0.000001")
    tracker = app.new_tracker(enforce_budgets=True)
    # Only this model knows of the tracker. Its fallbacks do not.
    gpt = app.gpt(callbacks=[CostCallback(tracker)]) if route == "callback" else tracker.wrap(app.gpt())
    retry_anything = ModelRetryMiddleware(retry_on=(Exception,), initial_delay=0)
    graph = StateGraph(MessagesState).add_node("ask", lambda state: {"messages": gpt.invoke(PROMPT)})
    graph.add_node("idle", lambda state: {}).add_edge(START, "ask").add_edge(START, "idle")
    cases = [
        (gpt.with_retry(**AT_ONCE), PROMPT),
        (gpt.with_fallbacks([app.claude()]), PROMPT),
        (gpt.with_retry(**AT_ONCE).with_fallbacks([RunnableLambda(lambda _: "sorry")]), PROMPT),
        ((TEMPLATE | gpt).with_fallbacks([TEMPLATE | app.claude()]), {"question": PROMPT}),
        (create_agent(gpt, middleware=[ModelFallbackMiddleware(app.claude()), retry_anything]), TASK),
        (graph.compile(), TASK),
    ]
    for runnable, question in cases:
        with pytest.raises(BudgetExceeded):
            runnable.invoke(question)
        with pytest.raises(BudgetExceeded):
            wait(runnable.ainvoke(question))

    assert (app.provider.requests, app.calls()) == ([], [])
    assert len(app.gateway.sent_to("reservations")) == 2 * len(cases)


@pytest.mark.parametrize("position", [0, 2])
@pytest.mark.parametrize("with_callback", [False, True])
def test_the_middleware_stops_an_agent_at_its_budget(app, config, wait, position, with_callback):
    # Each step uses 1,200 tokens, and is estimated at a little over 300.
    app.set_budget(2600, "tokens")
    app.provider.usual = LOOK_UP
    middleware = [ModelFallbackMiddleware(app.claude()), ModelRetryMiddleware(initial_delay=0)]
    middleware.insert(position, BudgetMiddleware(app.tracker))

    def look_up() -> str:
        """Gives the step before it time to be recorded."""
        return str(app.tracker.flush(60))

    agent = create_agent(app.gpt(max_tokens=300), [look_up], middleware=middleware)
    with pytest.raises(BudgetExceeded):
        agent.invoke(TASK, config if with_callback else None)
    with pytest.raises(BudgetExceeded):
        wait(drain(agent.astream(TASK, config if with_callback else None)))

    assert len(app.provider.requests) == len(app.calls()) == 2
    assert (app.budget()["used"], app.budget()["held"]) == (2400, 0)


def test_the_callback_does_not_block_the_event_loop_while_it_reserves(app, wait):
    app.gateway.state = "slow"
    config = {"callbacks": [CostCallback(app.new_tracker(enforce_budgets=True, fail_closed=True, budget_timeout=20))]}

    async def answer_from_the_loop():
        call = asyncio.create_task(app.gpt().ainvoke(PROMPT, config))
        await asyncio.to_thread(wait_for, lambda: app.gateway.seen)
        app.gateway.released.set()
        await call

    wait(answer_from_the_loop())
    assert app.column("reservationId") != [None]


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("cap", [{"max_calls": 3}, {"max_tokens": 3000}])
def test_a_cap_stops_a_looping_agent(app, config, cap, wrapped):
    app.provider.usual = LOOK_UP
    model = app.tracker.wrap(app.gpt()) if wrapped else app.gpt()
    agent = create_agent(model, [look_up], middleware=[ModelRetryMiddleware(initial_delay=0)])
    with app.tracker.context(**cap), pytest.raises(RunCapExceeded):
        agent.invoke(TASK, {**config, "recursion_limit": 20})

    assert len(app.provider.requests) == len(app.calls()) == 3


def test_a_model_with_many_retries_is_warned_of_once(app, config, caplog):
    for model in (app.gpt(max_retries=2), app.claude(max_retries=6), app.claude(max_retries=6)):
        model.invoke(PROMPT, config)

    [warning] = [message for message in caplog.messages if "max_retries" in message]
    assert warning.startswith("claude-haiku-4-5 has max_retries=6")


@pytest.mark.parametrize("wrapped", [False, True])
def test_runs_with_one_request_id_are_attempts_step_by_step(app, config, wrapped):
    model = app.tracker.wrap(app.gpt()) if wrapped else app.gpt()
    agent = create_agent(model, [look_up])
    for _ in range(2):
        model.invoke(PROMPT, {**config, "metadata": {"request_id": "question"}})
    for _ in range(2):
        app.provider.will(LOOK_UP, Turn())
        agent.invoke(TASK, {**config, "metadata": {"request_id": "task"}})

    assert app.column("requestId") == ["question", "question", "task", "task#2", "task", "task#2"]
    assert app.api("GET", f"workspaces/{app.tenant}/token-usage/retries")["wastedCostUsd"] == 3 * GPT_COST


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
