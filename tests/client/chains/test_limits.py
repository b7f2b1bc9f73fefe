"""Budgets and caps stop LangChain's chains and agents."""

import asyncio

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import ModelFallbackMiddleware, ModelRetryMiddleware, ToolRetryMiddleware
from langchain_core.runnables import RunnableLambda
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph

from costtracker_client import BudgetExceeded, RunCapExceeded
from costtracker_client.langchain import BudgetMiddleware, CostCallback
from tests.client.app import PROMPT
from tests.client.chains.parts import AT_ONCE, LANGCHAINS_WARNINGS, LOOK_UP, TASK, TEMPLATE, drain, look_up
from tests.installation import wait_for

pytestmark = LANGCHAINS_WARNINGS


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
