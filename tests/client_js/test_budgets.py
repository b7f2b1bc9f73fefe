"""Budgets, from the JavaScript client."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.client.app import CLAUDE_COST, GPT_COST
from tests.client.standins import ANSWER, Turn
from tests.client_js.test_sdks import each_sdk
from tests.installation import wait_for


@each_sdk
def test_a_refusal_names_the_budget_is_not_retried_and_never_reaches_the_provider(app, js, sdk):
    app.set_budget("0.000001")
    run = js(
        """
        const sdk = await SDKS[given]({ fetch });
        const told = (error) => [error.message, budgetRefusal(error), budgetRefusal(new Error("", { cause: error }))];
        return [await sdk.plain().catch(told), await all(sdk.stream()).catch(told)];
        """,
        sdk,
        enforceBudgets=True,
    )
    for message, refusal, of_wrapper in run.value:
        assert f"The monthly USD budget of {app.tenant} has no room" in message
        assert (refusal["budgetId"], refusal["reason"], of_wrapper) == (app.budget()["id"], "hardLimit", refusal)
    assert (len(app.gateway.sent_to("reservations")), app.provider.requests, app.calls()) == (2, [], [])


def test_of_20_parallel_calls_only_those_that_fit_reach_the_provider(app, js):
    # Each estimate is 5 tokens at $1 and 300 at $5 a million: $0.001505, and less than the call's cost. Three fit.
    app.set_budget("0.005")
    app.provider.usual = Turn(hangs=True)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(
            js,
            """
            const [sdk, { signal }] = [await SDKS["ai anthropic"]({ fetch }), new AbortController()];
            const call = () => sdk.plain({ signal }).catch((error) => error.statusCode);
            return Promise.all(Array.from({ length: 20 }, call));
            """,
            enforceBudgets=True,
        )
        wait_for(lambda: len(app.gateway.sent_to("reservations")) == 20 and len(app.provider.requests) >= 3)
        app.provider.released.set()
    run = running.result()
    assert (Counter(run.value), len(app.provider.requests), run.log) == ({ANSWER: 3, 402: 17}, 3, "")
    assert (app.budget()["used"], app.budget()["held"]) == (3 * CLAUDE_COST, 0)


def test_each_attempt_reserves_with_its_labels_and_its_call_settles_that(app, js):
    # There is room for one estimate of 4,096 output tokens at a time, so the app's own must not be left standing.
    app.set_budget("0.004")
    app.provider.will(Turn(500))
    labels = {"userId": "u", "skillId": "s", "caseId": "c", "runId": "r", "tags": {"team": "search"}}
    js(
        "const sdk = await SDKS.openai({ fetch }); for (const _ of 'abc') await tracker.context(given, sdk.plain);",
        labels | {"phase": "not a budget's"},
        enforceBudgets=True,
    )
    first = json.loads(app.gateway.sent_to("reservations")[0])
    assert first == {"tenant": app.tenant, "model": "gpt-4o-mini", "inputTokens": 5, **labels}
    assert (len(set(app.column("reservationId"))), app.budget()["used"], app.budget()["held"]) == (4, 3 * GPT_COST, 0)


TWO_CALLS = """
    const sdk = await SDKS.openai({ fetch });
    const call = () => sdk.plain().catch((error) => budgetRefusal(error).reason);
    console.log(JSON.stringify([await call(), await call()]));
    process.exit();
"""


@pytest.mark.parametrize("state", ["down", "hanging", "a page"])
@pytest.mark.parametrize(("fail_closed", "outcome"), [(False, ANSWER), (True, "unavailable")])
def test_without_an_answer_calls_go_ahead_unless_the_app_fails_closed(app, js, state, fail_closed, outcome):
    app.set_budget("0.000001")
    app.gateway.state = state
    run = js(TWO_CALLS, enforceBudgets=True, failClosed=fail_closed, budgetTimeoutMs=500)
    assert (run.value, len(app.gateway.sent_to("reservations"))) == ([outcome] * 2, 1)
    assert "cannot check budgets" in run.log


def test_budgets_hold_again_after_the_pause(app, js):
    app.set_budget("0.000001")
    run = js(
        """
        const real = globalThis.fetch;
        let isDown = true;
        globalThis.fetch = (url, init) => (isDown ? Promise.reject(new TypeError("fetch failed")) : real(url, init));
        const own = new Tracker({ enforceBudgets: true, budgetTimeoutMs: 60_000, fetch: real });
        const sdk = await SDKS.openai({ fetch: own.fetch });
        const first = await sdk.plain();
        const now = performance.now.bind(performance);
        [isDown, performance.now] = [false, () => now() + 5001];
        return [first, await sdk.plain().catch((error) => error.status)];
        """
    )
    assert (run.value, len(app.calls())) == ([ANSWER, 402], 1)


def test_a_call_that_is_aborted_while_it_reserves_is_not_made_and_holds_nothing(app, js):
    app.set_budget("1")
    run = js(
        """
        const controller = new AbortController();
        const init = { method: "POST", body: '{"model": "gpt-4o-mini"}', signal: controller.signal };
        const call = fetch(`${process.env.PROVIDER_URL}/v1/chat/completions`, init).catch((error) => error.name);
        setImmediate(() => controller.abort());
        return call;
        """,
        enforceBudgets=True,
    )
    assert (run.value, len(app.gateway.sent_to("reservations/")), app.provider.requests) == ("AbortError", 1, [])
    assert (app.budget()["held"], app.calls()) == (0, [])


def test_another_error_is_no_refusal(app, js):
    app.provider.will(Turn(402))
    run = js("return (await SDKS.openai({ fetch })).plain().catch((error) => [error.status, budgetRefusal(error)]);")
    assert run.value == [402, None]
