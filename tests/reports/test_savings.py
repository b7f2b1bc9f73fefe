"""The cache, retries and what-if reports."""

from datetime import time
from decimal import Decimal

import pytest

from tests.helpers import add_price, assert_ledger_agrees, call, store
from usage.period import Period
from usage.reports.what_if import choices

pytestmark = pytest.mark.django_db

NOVEMBER = {"from": "2026-11-01", "to": "2026-11-30"}


@pytest.fixture(autouse=True)
def price():
    add_price(input="3", output="15", cacheRead="0.3", cacheWrite="3.75")


def report(api, name, **query):
    return api.get(f"/api/workspaces/acme/token-usage/{name}", **NOVEMBER, **query).body


@pytest.mark.parametrize(("grouping", "key"), [("day", "day"), ("skill", "skillId"), ("case", "caseId")])
def test_cache_savings_are_against_paying_the_input_rate_for_everything(api, grouping, key):
    cached = {"usage": {"inputTokens": 1000, "cacheReadTokens": 900}, "skillId": "2026-11-02", "caseId": "2026-11-02"}
    store(call("a", **cached), call("b", **cached), call("hit", status="cacheHit", **cached))

    reply = report(api, "cache", groupBy=grouping)
    assert reply["rows"] == [reply["totals"] | {key: "2026-11-02"}]
    assert reply["totals"] == {
        "cacheReadTokens": 1800,
        "cacheWriteTokens": 0,
        "uncachedInputTokens": 200,
        "hitRate": Decimal("0.9"),
        "savingsUsd": Decimal("0.00486"),  # 1,800 x ($3 - $0.30)
        "appCacheHits": 1,
        "appCacheSavingsUsd": Decimal("0.00057"),  # 100 x $3 + 900 x $0.30
        "unpricedCalls": 0,
    }


def test_a_day_of_writes_with_no_reads_loses_money(api):
    store(call("a", usage={"inputTokens": 10_000, "cacheWriteTokens": 10_000}))
    assert report(api, "cache")["rows"][0]["savingsUsd"] == Decimal("-0.0075")


@pytest.mark.parametrize("order", [1, -1])
def test_every_attempt_but_the_last_is_waste_whichever_arrives_first(api, order):
    attempts = [
        call("first", 1000, 0, requestId="q", status="aborted", calledAt="2026-11-02T23:59:59Z"),
        call("second", requestId="q", status="error", usage=None, calledAt="2026-11-03T00:00:01Z"),
        call("third", 1000, 100, requestId="q", calledAt="2026-11-03T00:00:05Z"),
        call("alone", 2000, 0),
        call("another tenant's", requestId="q", tenant="globex", calledAt="2026-11-04T00:00:00Z"),
    ]
    for attempt in attempts[::order]:
        store(attempt)

    reply = report(api, "retries")
    assert (reply["requests"], reply["attempts"], reply["unpricedCalls"]) == (2, 4, 1)
    costs = reply["billedCostUsd"], reply["finalCostUsd"], reply["wastedCostUsd"]
    assert costs == (Decimal("0.0135"), Decimal("0.0105"), Decimal("0.003"))
    assert_ledger_agrees()


def test_an_attempt_that_leaves_its_request_no_longer_replaces_the_others(api):
    store(call("a", requestId="q"), call("b", requestId="q"))
    store(call("b", requestId="r"))
    assert report(api, "retries")["wastedCostUsd"] == 0
    assert_ledger_agrees()


def test_what_if_prices_each_call_at_its_own_date_hour_and_size(api):
    add_price("small", input="1", output="2", request="5")
    add_price("small", start="2026-11-10", input="0.5", output="2")
    add_price("small", above=100_000, input="4")
    night = add_price("small", start="2026-11-09", input="0.1", output="2")
    night.effective_from, night.window_start, night.window_end = "2026-11-10T00:00:00Z", time(22), time(2)
    night.save()
    store(
        call("a", 100_000, 0, skillId="s"),  # $0.10, and $0.005 for the request
        call("b", 100_000, 0, skillId="s"),  # the same, though together they pass the threshold
        call("c", 200_000, 0, skillId="s"),  # $0.80 + $0.005
        call("d", 100_000, 1000, skillId="s", calledAt="2026-11-10T12:00:00Z"),  # $0.05 + $0.002
        call("e", 100_000, 0, skillId="s", calledAt="2026-11-10T23:00:00Z"),  # $0.01
        call("unknown", skillId="s", usage=None),
        call("hit", skillId="s", status="cacheHit"),
        call("elsewhere", skillId="t"),
    )

    reply = report(api, "what-if", model="small", skillId="s")
    assert (reply["calls"], reply["skippedCalls"]) == (5, 1)
    costs = reply["actualCostUsd"], reply["whatIfCostUsd"], reply["savingsUsd"]
    assert costs == (Decimal("1.815"), Decimal("1.077"), Decimal("0.738"))


@pytest.mark.parametrize("query", [{}, {"model": "no-such-model"}])
def test_what_if_needs_a_model_with_a_price(api, query):
    store(call("a"))
    assert report(api, "what-if", **query)["field"] == "model"


def test_no_embedding_model_is_offered_for_work_that_writes(catalogue):
    store(
        call("a", provider="openai", model="gpt-4o"), call("b", 9, 0, provider="openai", model="text-embedding-3-small")
    )
    assert choices(None, Period.parse("2026-11")).models == ["gpt-4o"]
