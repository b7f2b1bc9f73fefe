"""All that decides a price besides the counts. Expected costs are worked out by hand from the sellers' rates."""

from decimal import Decimal
from pathlib import Path

import pytest
from django.core.management import call_command
from django.urls import reverse

from tests.helpers import Api, add_price, call, store
from tests.metering.priced_calls import (
    DECEMBER,
    claude_span,
    litellm_log,
    stored,
)
from tests.otlp import building
from usage import exactjson
from usage.metering.doubts import CUT_SHORT, TOTAL_GAP
from usage.models import Call, Discount, Provider

pytestmark = [pytest.mark.django_db, pytest.mark.usefixtures("catalogue")]

PUBLIC_REPORTS = exactjson.loads((Path(__file__).parent / "cases/price-conditions.json").read_text())


@pytest.mark.parametrize("case", PUBLIC_REPORTS, ids=lambda case: case["name"])
def test_a_publicly_reported_case_has_its_cost(case):
    store(*case["calls"])
    assert sum(cost for cost, _ in stored()) == Decimal(case["costUsd"])
    usage = Api().get("/api/calls", id=case["name"]).body["results"][0]["usage"]
    assert case["usage"].items() <= usage.items()


def priced(provider, model, cached=0, **fields):
    """The cost of 100,000 tokens in and 10,000 out, and whether it is approximate."""
    usage = {"inputTokens": 100_000, "outputTokens": 10_000, "cacheReadTokens": cached}
    store(
        call(f"c{Call.objects.count()}", provider=provider, model=model, usage=usage, **{"calledAt": DECEMBER} | fields)
    )
    return stored()[-1]


@pytest.mark.parametrize(
    ("provider", "model", "region", "cost", "approximate"),
    [
        ("openai", "gpt-6.2-sol", None, "0.30", False),
        ("openai", "gpt-6.2-sol", "EU", "0.33", False),
        ("openai", "gpt-5.4-2026-03-05", "us", "0.44", False),
        ("openai", "gpt-4o", "eu", "0.35", False),
        ("openai", "gpt-6.2-sol", "gov", "0.30", True),
        ("google", "claude-sonnet-4-6", "europe-west1", "0.495", False),
        ("google", "claude-sonnet-4-6", "global", "0.45", False),
        ("google", "claude-sonnet-4-6", None, "0.45", True),
        ("google", "claude-sonnet-4@20250514", "europe-west1", "0.45", False),
        ("google", "claude-sonnet-4@20250514", None, "0.45", False),
        ("google", "gemini-2.5-flash", "us-central1", "0.055", False),
        ("google", "gemini-3.5-flash-lite", "eu", "0.0605", False),
        ("aws", "claude-sonnet-4-6", None, "0.495", True),
        ("aws", "claude-sonnet-4-6", "global", "0.45", False),
        ("aws", "claude-sonnet-4-6", "eu-west-1", "0.495", False),
        ("aws", "global.anthropic.claude-sonnet-4-6", "eu-west-1", "0.45", False),
        ("aws", "us.anthropic.claude-sonnet-4-6", "global", "0.495", False),
        ("aws", "anthropic.claude-sonnet-4-6", "us-gov-west-1", "0.495", True),
        ("aws", "amazon.nova-pro-v1:0", "eu-west-2", "0.112", True),
        ("aws", "amazon.nova-pro-v1:0", "us-east-1", "0.112", False),
        ("aws", "claude-3-7-sonnet-20250219", None, "0.45", False),
        ("anthropic", "claude-sonnet-4-6", "us", "0.495", False),
        ("anthropic", "claude-sonnet-4-6", "global", "0.45", False),
        ("azure", "gpt-4o", "swedencentral", "0.35", True),
    ],
)
def test_a_region_pays_its_sellers_factor_and_an_unknown_one_is_flagged(provider, model, region, cost, approximate):
    assert priced(provider, model, inferenceRegion=region) == (Decimal(cost), approximate)


def test_a_factor_holds_from_its_date():
    before = priced("google", "gemini-3.1-flash-lite", inferenceRegion="eu", calledAt="2026-06-30T23:59:59Z")
    after = priced("google", "gemini-3.1-flash-lite", inferenceRegion="eu", calledAt="2026-07-01T00:00:00Z")
    assert (before, after) == ((Decimal("0.04"), False), (Decimal("0.044"), False))


@pytest.mark.parametrize(
    ("provider", "model", "tier", "cached", "cost", "approximate"),
    [
        ("openai", "gpt-6.2-sol", "8h", 0, "0.18", False),
        ("openai", "gpt-6.2-sol", "2h", 0, "0.21", False),
        ("openai", "gpt-4o", "8h", 0, "0.35", True),
        ("azure", "gpt-4o", "batch", 0, "0.175", False),
        ("azure", "gpt-4o", "batch", 100_000, "0.1125", True),
        ("azure", "gpt-5.4", "flex", 100_000, "0.0875", False),
        ("azure", "gpt-5.4", "priority", 0, "0.40", True),
        ("aws", "us.anthropic.claude-sonnet-4-6", "batch", 0, "0.2475", False),
        ("aws", "us.amazon.nova-pro-v1:0", "priority", 0, "0.196", False),
        ("google", "gemini-3.5-flash-lite", "flex", 0, "0.0275", False),
        ("google", "gemini-3-flash-preview", "flex", 100_000, "0.02", False),
        ("google", "gemini-3-flash-preview", "priority", 0, "0.144", False),
    ],
)
def test_a_tier_that_the_catalogue_lacks_pays_the_published_factor(provider, model, tier, cached, cost, approximate):
    assert priced(provider, model, cached, serviceTier=tier) == (Decimal(cost), approximate)


def test_factors_and_a_discount_multiply_and_the_calls_page_names_each(admin_client):
    Discount.objects.create(percent=50)
    assert priced("google", "claude-sonnet-4-6", serviceTier="batch", inferenceRegion="us") == (
        Decimal("0.12375"),
        False,
    )
    text = admin_client.get(f"/admin/usage/call/{Call.objects.get().pk}/change/").text
    for words in ("times 0.5 for the service tier batch", "times 1.1 for inference in its region", "cloud.google.com"):
        assert words in text
    assert Api().get("/api/calls").body["results"][0]["inferenceRegion"] == "us"


def test_a_window_outlasts_a_response_that_calls_its_tier_default():
    response = {
        "model": "gpt-6.2-sol",
        "service_tier": "default",
        "usage": {"input_tokens": 100_000, "output_tokens": 10_000},
    }
    store(call("a", provider="openai", serviceTier="8h", calledAt=DECEMBER, response=response))
    call_command("reprice", "--apply")
    assert stored() == [(Decimal("0.18"), False)]


def test_an_own_price_takes_no_tiers_factor_and_settles_an_unknown_region():
    add_price("gpt-4o", "azure", input="1", output="1")
    assert priced("azure", "gpt-4o", serviceTier="batch") == (Decimal("0.11"), True)
    assert priced("azure", "gpt-4o", inferenceRegion="swedencentral") == (Decimal("0.11"), False)


def test_a_reservations_estimate_has_the_regions_factor():
    sent = {"provider": "openai", "model": "gpt-6.2-sol", "inputTokens": 100_000, "maxOutputTokens": 10_000}
    reply = Api().post("/api/reservations", sent | {"inferenceRegion": "eu"}).body
    assert (reply["estimatedCostUsd"], reply["warnings"]) == (Decimal("0.33"), [])


def test_stating_a_sources_region_and_repricing_settles_its_calls(admin_client):
    priced("aws", "claude-sonnet-4-6")
    form = "/admin/usage/provider/aws/change/"
    assert f'href="{form}">State the region' in admin_client.get("/admin/unpriced/").text

    assert "is not a source" in admin_client.post(form, {"regions": "claude=eu"}).text
    admin_client.post(form, {"regions": "eu, API = global"})
    assert Provider.objects.get(id="aws").regions == {"": "eu", "api": "global"}
    assert 'value="eu, api=global"' in admin_client.get(form).text
    assert "regions none → eu, api=global" in admin_client.get(reverse("price-history")).text
    assert "The price book has it now" in admin_client.get("/admin/unpriced/").text
    call_command("reprice", "--apply")
    assert stored() == [(Decimal("0.45"), False)]

    building.send(Api(), claude_span({"gen_ai.provider.name": "aws.bedrock"}))
    assert stored()[-1] == (Decimal("0.495"), False)
    assert priced("aws", "claude-sonnet-4-6", inferenceRegion="us-east-1") == (Decimal("0.495"), False)
    admin_client.post(form, {"regions": ""})
    assert Provider.objects.get(id="aws").regions == {}


@pytest.mark.parametrize(
    ("attributes", "cost", "doubt"),
    [
        ({"server.address": "europe-west1-aiplatform.googleapis.com"}, "0.495", ""),
        ({"server.address": "aiplatform.eu.rep.googleapis.com", "gen_ai.provider.name": "vertex_ai"}, "0.495", ""),
        ({"server.address": "aiplatform.googleapis.com"}, "0.45", ""),
        (
            {
                "server.address": "eu.api.openai.com",
                "gen_ai.provider.name": "openai",
                "gen_ai.request.model": "gpt-5.4",
            },
            "0.44",
            "",
        ),
        ({"gen_ai.usage.total_tokens": 170_000}, "1.35", TOTAL_GAP),
        ({"gen_ai.usage.total_tokens": 170_000, "gen_ai.usage.reasoning_tokens": 60_000}, "1.35", ""),
        (
            {
                "gen_ai.usage.total_tokens": 170_000,
                "gen_ai.provider.name": "gemini",
                "gen_ai.request.model": "gemini-2.5-flash",
            },
            "0.205",
            "",
        ),
        ({"error.type": "CancelledError"}, "0.45", CUT_SHORT),
    ],
)
def test_a_span_gives_its_region_and_says_where_it_is_a_guess(attributes, cost, doubt):
    building.send(Api(), claude_span(attributes))
    assert building.stored("cost_usd", "approximate", "doubt") == [(Decimal(cost), bool(doubt), doubt)]


def test_a_span_of_a_refusal_is_free_and_one_of_a_fallback_is_flagged():
    refusal = {"anthropic.message.stop_reason": "refusal", "anthropic.message.stop_details.category": "cyber"}
    building.send(Api(), claude_span(refusal, tokens_out=0))
    fallback = {"gen_ai.request.model": "claude-fable-5", "gen_ai.response.model": "claude-sonnet-4-6"}
    building.send(Api(), claude_span(fallback, trace=2, start=9, end=10, scope="com.anthropic.sdk.python"))
    call_command("reprice", "--apply")
    assert stored() == [(0, False), (Decimal("0.45"), True)]


def test_a_responses_total_that_hides_something_other_than_reasoning_is_flagged():
    usage = {"prompt_tokens": 1000, "completion_tokens": 100, "total_tokens": 61_100}
    for model in ("claude-sonnet-4-6", "grok-4"):
        store(call(model, provider=None, response={"model": model, "usage": usage}))
    assert [approximate for _, approximate in stored()] == [True, False]


@pytest.mark.parametrize("span_first", [True, False])
@pytest.mark.parametrize(
    ("attributes", "tokens_out", "usage", "more", "cost"),
    [
        ({"gen_ai.usage.total_tokens": 170_000}, 10_000, {"cache_read_input_tokens": 60_000}, {}, "0.468"),
        ({}, 0, {}, {"stop_reason": "refusal", "stop_details": {"category": "cyber"}}, "0"),
        ({"server.address": "us-east5-aiplatform.googleapis.com"}, 10_000, {}, {}, "0.495"),
    ],
)
def test_what_one_source_knows_of_the_price_holds_for_the_joined_call(
    span_first, attributes, tokens_out, usage, more, cost
):
    response_id = "msg_0123456789abcdef"
    usage = {"input_tokens": 100_000, "output_tokens": tokens_out, "cache_creation_input_tokens": 0, **usage}
    response = {"id": response_id, "model": "claude-sonnet-4-6", "usage": usage, **more}
    steps = [
        lambda: building.send(Api(tenant="acme"), claude_span(attributes, tokens_out, response=response_id)),
        lambda: store(call("a", provider=None, model=None, response=response)),
    ]
    for step in steps if span_first else reversed(steps):
        step()
    assert stored() == [(Decimal(cost), False)]


@pytest.mark.parametrize(
    ("provider", "model", "fields", "cost", "approximate"),
    [
        ("openai", "gpt-6.2-sol", {"cost_breakdown": {"data_residency": "eu"}}, "0.33", False),
        ("openai", "gpt-6.2-sol", {"metadata": {"cost_breakdown": {"data_residency": "us"}}}, "0.33", False),
        ("openai", "gpt-6.2-sol", {"api_base": "https://eu.api.openai.com/v1"}, "0.33", False),
        ("openai", "gpt-6.2-sol", {"api_base": "https://eu.api.openai.com.example/v1"}, "0.30", False),
        (
            "openai",
            "gpt-6.2-sol",
            {"model_parameters": {"background_options": {"completion_window": "8h"}}},
            "0.18",
            False,
        ),
        ("vertex_ai", "claude-sonnet-4-6", {"cost_breakdown": {"vertex_location": "europe-west1"}}, "0.495", False),
        ("vertex_ai", "claude-sonnet-4-6", {"cost_breakdown": {"vertex_location": "global"}}, "0.45", False),
        ("anthropic", "claude-sonnet-4-6", {"status": "failure"}, "0.45", True),
    ],
)
def test_litellms_log_gives_its_region_and_window(provider, model, fields, cost, approximate):
    litellm_log(provider, model, **fields)
    assert stored() == [(Decimal(cost), approximate)]
