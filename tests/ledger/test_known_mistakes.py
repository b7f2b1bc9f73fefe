"""Cost mistakes that other tools have shipped, each tried in every format that can express it."""

from decimal import Decimal

import pytest

from tests.helpers import add_price, assert_ledger_agrees, call, store
from tests.metering import responses
from usage.models import Call

pytestmark = pytest.mark.django_db

SONNET = {"input": "3", "output": "15", "cacheRead": "0.30", "cacheWrite": "3.75", "cacheWrite1h": "6"}


def stored_in(writers, *counts, **fields):
    """The distinct (input, output, cost) of one call, sent in each of these formats."""
    store(*(call(write.__name__, response=write(*counts), **fields) for write in writers))
    return set(Call.objects.values_list("input_tokens", "output_tokens", "cost_usd"))


def test_a_cache_write_is_not_also_charged_as_input():
    add_price(**SONNET)
    assert stored_in(responses.WITH_WRITES, 10, 0, 10_000, 500, 0) == {(10_010, 500, Decimal("0.04503"))}


def test_a_cache_read_is_not_also_charged_as_input():
    add_price(input="2.50", cacheRead="1.25", output="10")
    assert stored_in(responses.WITH_READS, 4_000, 16_000, 0, 100, 0) == {(20_000, 100, Decimal("0.031"))}


def test_counts_follow_the_format_and_not_the_vendor():
    add_price(provider="anthropic", **SONNET)
    found = stored_in(responses.WITH_READS, 100, 10_000, 0, 200, 0, provider="anthropic")
    assert found == {(10_100, 200, Decimal("0.0063"))}


def test_one_hour_writes_pay_their_own_rate():
    add_price(**SONNET)
    split = {"ephemeral_5m_input_tokens": 10_000, "ephemeral_1h_input_tokens": 40_000}
    anthropic, bedrock, langchain = (
        write(100, 0, 50_000, 100, 0) for write in (responses.anthropic, responses.bedrock, responses.langchain)
    )
    anthropic["usage"]["cache_creation"] = split
    bedrock["usage"]["cacheDetails"] = [{"ttl": "5m", "inputTokens": 10_000}, {"ttl": "1h", "inputTokens": 40_000}]
    langchain["usage_metadata"]["input_token_details"] = {"cache_creation": 0, **split}
    store(call("a", response=anthropic), call("b", response=bedrock), call("l", response=langchain))

    found = set(Call.objects.values_list("input_tokens", "cache_write_tokens", "cache_write_1h_tokens", "cost_usd"))
    assert found == {(50_100, 50_000, 40_000, Decimal("0.2793"))}


def test_reasoning_is_not_added_to_output_that_holds_it():
    add_price(input="1.25", output="10")
    assert stored_in(responses.ALL, 1_000, 0, 0, 500, 2_000) == {(1_000, 2_500, Decimal("0.02625"))}


def test_thoughts_are_added_to_output_that_lacks_them():
    add_price(input="1.25", output="10")
    assert stored_in(responses.ALL, 300, 0, 0, 100, 900) == {(300, 1_000, Decimal("0.010375"))}


@pytest.mark.parametrize(("tokens", "cost"), [(250_000, "1.545"), (200_001, "1.245006"), (200_000, "0.63")])
def test_passing_a_threshold_reprices_the_whole_call(tokens, cost):
    add_price(input="3", output="15", cacheRead="0.30")
    add_price(above=200_000, input="6", output="22.50", cacheRead="0.60")
    assert stored_in(responses.ALL, tokens, 0, 0, 2_000, 0) == {(tokens, 2_000, Decimal(cost))}


@pytest.mark.parametrize(
    ("requested", "answered", "cost"),
    [(None, "flex", "0.018"), ("flex", None, "0.018"), ("flex", "default", "0.036"), ("batch", "default", "0.009")],
)
def test_a_call_pays_for_the_tier_that_served_it(requested, answered, cost):
    add_price(input="2", output="8")
    add_price(tier="flex", input="1", output="4")
    add_price(tier="batch", input="0.5", output="2")
    response = responses.openai_chat(10_000, 0, 0, 2_000, 0) | {"service_tier": answered}
    store(call("a", response=response, serviceTier=requested))
    assert Call.objects.get().cost_usd == Decimal(cost)


@pytest.mark.parametrize("together", [True, False])
def test_the_final_counts_of_a_call_replace_its_first(together):
    add_price(**SONNET)
    early, final = (
        [call(write.__name__, response=write(1_000, 0, 0, answer, 0)) for write in responses.ALL] for answer in (5, 800)
    )
    for batch in [early + final] if together else [early, final]:
        store(*batch)

    assert set(Call.objects.values_list("output_tokens", "cost_usd")) == {(800, Decimal("0.015"))}
    assert Call.objects.count() == len(responses.ALL)
    assert_ledger_agrees()


def test_compaction_is_added_to_the_top_level():
    add_price(**SONNET)
    body = responses.anthropic(4_000, 0, 0, 500, 0)
    compaction = responses.anthropic(150_000, 0, 0, 3_000, 0)["usage"] | {"type": "compaction"}
    body["usage"]["iterations"] = [compaction, body["usage"] | {"type": "message"}]
    stream = [*responses.anthropic_stream(9, 0, 0, 9, 0), {"type": "message_delta", "usage": body["usage"]}]
    store(call("body", response=body), call("stream", response=stream))

    found = set(Call.objects.values_list("input_tokens", "output_tokens", "cost_usd"))
    assert found == {(154_000, 3_500, Decimal("0.5145"))}


@pytest.mark.parametrize(("when", "cost"), [("2026-08-20T23:59:59Z", "0.8"), ("2026-08-21T00:00:00Z", "0.6")])
def test_a_call_pays_the_price_in_force_when_it_was_made(when, cost):
    add_price(input="5", output="30")
    add_price(start="2026-08-21T00:00:00Z", input="4", output="20")
    assert stored_in(responses.ALL, 100_000, 0, 0, 10_000, 0, calledAt=when) == {(100_000, 10_000, Decimal(cost))}


@pytest.mark.parametrize("write", [responses.openai_chat, responses.openai_responses, responses.anthropic])
def test_openrouter_with_ones_own_key_is_not_free(write):
    add_price(input="30", output="150")
    body = write(10_000, 0, 0, 400, 0)
    body["usage"] |= {"cost": 0, "is_byok": True, "cost_details": {"upstream_inference_cost": 0.036}}
    store(call("a", response=body, reportedCostUsd="9"))

    found = Call.objects.values_list("cost_usd", "cost_basis", "reported_cost_usd").get()
    assert found == (Decimal("0.036"), "provider", 9)
