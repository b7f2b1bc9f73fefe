"""Which of LangChain's model calls are attempts at one request."""

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import ModelFallbackMiddleware, ModelRetryMiddleware
from langchain_core.output_parsers import JsonOutputParser
from langchain_core.prompts import ChatPromptTemplate
from langchain_core.runnables import RunnableLambda

from tests.client.app import CLAUDE_COST, GPT_COST, PROMPT
from tests.client.chains.parts import AT_ONCE, LANGCHAINS_WARNINGS, LOOK_UP, TASK, TEMPLATE, look_up
from tests.client.standins import Turn

pytestmark = LANGCHAINS_WARNINGS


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
