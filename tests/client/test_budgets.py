import asyncio
import json
import pickle
from decimal import Decimal

import anthropic
import openai
import pytest

from costtracker_client import BudgetExceeded, BudgetUnavailable, RunCapExceeded, budgets
from tests.client.app import CHAT, CLAUDE, CLAUDE_COST, GPT_COST, MESSAGE
from tests.client.standins import Turn
from tests.installation import wait_for


@pytest.fixture(autouse=True)
def long_pause(monkeypatch):
    monkeypatch.setattr(budgets, "FIRST_PAUSE", budgets.LONGEST_PAUSE)


@pytest.fixture
def tracker(app):
    return app.new_tracker(enforce_budgets=True)


async def until(condition):
    await asyncio.to_thread(wait_for, condition)


def test_calls_are_admitted_until_the_budget_is_spent(app, tracker):
    # Each estimate is 5 tokens at $1 and 300 at $5 a million: $0.001505. A third does not fit.
    app.set_budget("0.005")
    claude = tracker.wrap(app.anthropic())
    for _ in range(2):
        claude.messages.create(**MESSAGE)
    app.calls()
    with pytest.raises(BudgetExceeded, match="has no room") as refused:
        claude.messages.create(**MESSAGE)

    asked = [json.loads(body) for body in app.gateway.sent_to("reservations")]
    assert asked == [{"tenant": app.tenant, "model": CLAUDE, "inputTokens": 5, "maxOutputTokens": 300}] * 3
    assert len(app.provider.requests) == len(app.calls()) == 2
    copy = pickle.loads(pickle.dumps(refused.value))
    assert (type(copy), copy.used, copy.held, copy.hard_limit) == (BudgetExceeded, 2 * CLAUDE_COST, 0, Decimal("0.005"))


def test_no_sdk_retries_or_disguises_a_refusal(app, tracker):
    app.set_budget("0.000001")
    for call in (
        lambda: tracker.wrap(app.openai()).chat.completions.create(**CHAT, stream=True),
        lambda: asyncio.run(tracker.wrap(app.openai(openai.AsyncOpenAI)).chat.completions.create(**CHAT)),
        lambda: asyncio.run(tracker.wrap(app.anthropic(anthropic.AsyncAnthropic)).messages.create(**MESSAGE)),
    ):
        with pytest.raises(BudgetExceeded):
            call()

    assert (len(app.gateway.sent_to("reservations")), app.provider.requests, app.calls()) == (3, [], [])


def test_each_attempt_reserves_and_its_call_settles_that(app, tracker):
    # There is room for one estimate of 4,096 output tokens at a time, so the app's own must not be left standing.
    app.set_budget("0.004")
    app.provider.will(Turn(500))
    client = tracker.wrap(app.openai())
    for _ in range(3):
        client.chat.completions.create(**CHAT)

    assert len(set(app.column("reservationId")) - {None}) == 4
    assert (app.budget()["used"], app.budget()["held"]) == (3 * GPT_COST, 0)


def test_a_call_in_flight_finishes_when_another_is_refused(app, tracker):
    app.set_budget("0.002")
    app.provider.will(Turn(hangs=True))
    claude = tracker.wrap(app.anthropic(anthropic.AsyncAnthropic))

    async def ask_twice():
        first = asyncio.create_task(claude.messages.create(**MESSAGE))
        await until(lambda: app.provider.requests)
        with pytest.raises(BudgetExceeded):
            await claude.messages.create(**MESSAGE)
        app.provider.released.set()
        await first

    asyncio.run(ask_twice())
    assert app.column("costUsd") == [CLAUDE_COST]


def test_the_event_loop_runs_during_a_reservation_and_a_cancelled_one_is_released(app, tracker):
    app.set_budget("1")
    app.gateway.state = "slow"
    client = tracker.wrap(app.openai(openai.AsyncOpenAI))

    async def cancel_while_reserving():
        call = asyncio.create_task(client.chat.completions.create(**CHAT))
        await until(lambda: app.gateway.seen)
        call.cancel()
        await asyncio.wait([call])
        app.gateway.released.set()
        await until(lambda: app.gateway.sent_to("reservations/"))

    asyncio.run(cancel_while_reserving())
    wait_for(lambda: app.budget()["held"] == 0)
    assert (app.provider.requests, app.calls()) == ([], [])


def test_when_the_server_hangs_one_call_waits_and_the_rest_go_ahead(app):
    app.gateway.state = "hanging"
    client = app.new_tracker(enforce_budgets=True, budget_timeout=0.1).wrap(app.openai())
    for _ in range(3):
        client.chat.completions.create(**CHAT)

    assert len(wait_for(lambda: app.gateway.sent_to("reservations"))) == 1
    app.gateway.state = "up"
    app.gateway.released.set()
    wait_for(lambda: app.trackers[-1].flush())
    assert app.column("costUsd") == [GPT_COST] * 3


def test_budgets_hold_again_after_the_pause(app, tracker, monkeypatch):
    app.set_budget("0.000001")
    client, app.gateway.state = tracker.wrap(app.openai()), "down"
    client.chat.completions.create(**CHAT)
    app.gateway.state = "up"
    client.chat.completions.create(**CHAT)
    assert len(app.gateway.sent_to("reservations")) == 1

    later = budgets.monotonic() + budgets.FIRST_PAUSE
    monkeypatch.setattr(budgets, "monotonic", lambda: later)
    with pytest.raises(BudgetExceeded, match="has no room"):
        client.chat.completions.create(**CHAT)


def test_failing_closed_refuses_what_cannot_be_checked(app, closed_url):
    for settings, cause in (({"url": closed_url}, "ConnectionError"), ({"api_key": "wrong"}, "HTTP 401")):
        claude = app.new_tracker(**settings, enforce_budgets=True, fail_closed=True).wrap(app.anthropic())
        for _ in range(2):
            with pytest.raises(BudgetUnavailable, match=cause):
                claude.messages.create(**MESSAGE)

    assert app.provider.requests == []


def test_one_bad_tenant_does_not_turn_budgets_off(app, tracker):
    app.set_budget("0.000001")
    client = tracker.wrap(app.openai())
    with tracker.context(tenant="a/b"):
        client.chat.completions.create(**CHAT)
    with pytest.raises(BudgetExceeded):
        client.chat.completions.create(**CHAT)


@pytest.mark.parametrize(("cap", "allowed"), [({"max_calls": 3}, 3), ({"max_tokens": 2400}, 2), ({"max_calls": 0}, 0)])
def test_a_cap_stops_a_loop_through_inner_contexts(app, cap, allowed):
    claude = app.tracker.wrap(app.anthropic())

    def loop():
        for _ in range(10):
            with app.tracker.context(phase="work", max_calls=5):
                list(claude.messages.create(**MESSAGE, stream=True))

    with app.tracker.context(**cap), pytest.raises(RunCapExceeded, match=next(iter(cap))):
        loop()
    assert len(app.provider.requests) == allowed
    claude.messages.create(**MESSAGE)
    assert len(app.calls()) == allowed + 1


def test_parallel_calls_do_not_overshoot_a_cap(app):
    client = app.tracker.wrap(app.openai(openai.AsyncOpenAI))

    async def ask_all():
        return await asyncio.gather(*(client.chat.completions.create(**CHAT) for _ in range(8)), return_exceptions=True)

    with app.tracker.context(max_calls=3):
        results = asyncio.run(ask_all())

    assert (sum(isinstance(result, RunCapExceeded) for result in results), len(app.calls())) == (5, 3)


def test_many_retries_are_warned_of_once(app, caplog):
    for max_retries in (2, 3, 3):
        app.tracker.wrap(app.openai(max_retries=max_retries))

    assert [message.split(",")[0] for message in caplog.messages if "max_retries" in message] == [
        "OpenAI has max_retries=3"
    ]


def test_an_app_that_leaves_each_stream_at_its_end_is_held_to_the_budget(app, tracker):
    # Each estimate is $0.00018075 and each call $0.00024, so a fourth fits and a fifth does not.
    app.set_budget("0.001")
    client = tracker.wrap(app.openai())

    def ask_many():
        for _ in range(10):
            chunks = client.chat.completions.create(**CHAT, stream=True, max_tokens=300)
            next(chunk for chunk in chunks if chunk.choices[0].finish_reason)
            assert tracker.flush(60)

    with pytest.raises(BudgetExceeded):
        ask_many()
    assert app.column("costUsd") == [GPT_COST] * 4


def test_a_deployment_is_reserved_as_the_model_that_last_answered_to_it(app, tracker):
    # After one call there is room for four estimates of 100,000 output tokens, at a little over $0.06.
    app.set_budget("0.28")
    app.provider.will(Turn(answers_as="gpt-4o-mini-2024-07-18"))
    app.provider.usual = Turn(hangs=True)
    client = tracker.wrap(openai.AsyncAzureOpenAI(azure_endpoint=app.provider.url, api_key="none", api_version="1"))

    def ask():
        return client.chat.completions.create(**CHAT | {"model": "prod"}, max_tokens=100_000)

    async def ask_in_parallel():
        await ask()
        await asyncio.to_thread(app.calls)
        calls = [asyncio.create_task(ask()) for _ in range(8)]
        await until(lambda: sum(call.done() for call in calls) + len(app.provider.requests) == 9)
        app.provider.released.set()
        return await asyncio.gather(*calls, return_exceptions=True)

    assert sum(isinstance(result, BudgetExceeded) for result in asyncio.run(ask_in_parallel())) == 4


@pytest.mark.parametrize(
    ("terms", "first", "second"),
    [
        ({"caseId": "*"}, {"case_id": 1}, {"case_id": 2}),
        ({"runId": "*"}, {"run_id": "a"}, {"run_id": "b"}),
        ({"tag": "team=*"}, {"tags": {"team": "search"}}, {"tags": {"team": "ads"}}),
    ],
)
def test_a_loop_is_stopped_by_the_budget_of_its_case_run_or_tag(app, tracker, terms, first, second):
    budget = app.api("POST", "budgets", json={"tenant": app.tenant, "hardLimit": "0.005", **terms})
    claude = tracker.wrap(app.anthropic())

    def loop():
        for _ in range(10):
            claude.messages.create(**MESSAGE)
            app.calls()

    for labels in (first, second):
        with tracker.context(**labels), pytest.raises(BudgetExceeded) as refused:
            loop()
    assert (len(app.provider.requests), refused.value.budget_id) == (4, budget["id"])


def test_a_tenants_key_settles_its_own_calls_before_it_gives_up_on_a_shared_budget(app):
    key = app.live.installation.json("create_api_key", "bound", "--scope", "ingest", "--tenant", app.tenant)["key"]
    app.api("PATCH", f"tenants/{app.tenant}", json={"costCenter": app.tenant})
    # There is room for one estimate of 4,096 output tokens at a time.
    app.api("POST", "budgets", json={"costCenter": app.tenant, "hardLimit": "0.004"})
    client = app.new_tracker(api_key=key, enforce_budgets=True, flush_interval=60).wrap(app.openai())
    for _ in range(3):
        client.chat.completions.create(**CHAT)
    with pytest.raises(BudgetExceeded, match=f"the cost centre {app.tenant} has no room") as refused:
        client.chat.completions.create(**CHAT, max_tokens=10_000)
    assert (len(app.provider.requests), refused.value.used) == (3, None)
