"""The anomalies report."""

from decimal import Decimal
from fractions import Fraction
from statistics import mean, variance

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tests.helpers import Api, add_price, call, store
from usage.diagnostics.anomalies import Sample
from usage.models import Tenant
from usage.models.thresholds import ThresholdSet

ROUTE = "/api/workspaces/acme/token-usage/anomalies"
NOVEMBER = {"from": "2026-11-01", "to": "2026-11-30"}


@pytest.fixture
def listed(api):
    add_price(input="1", output="100")
    return lambda **query: api.get(ROUTE, **NOVEMBER, **query).body["anomalies"]


def runs(skill, *sizes, **fields):
    return [
        call(f"{skill}-{n}", size, 0, skillId=skill, runId=f"{skill}-{n}", **fields) for n, size in enumerate(sizes)
    ]


@pytest.mark.parametrize(
    ("calls", "expected"),
    [
        ([(50_000, 0)], None),
        ([(50_000, 1)], ("warning", ["callTokens"])),
        ([(100_000, 0)], ("warning", ["callTokens", "runTokens"])),
        ([(100_001, 0)], ("critical", ["callTokens", "runTokens"])),
        ([(40_000, 0)] * 2, None),
        ([(40_000, 0), (40_001, 0)], ("warning", ["runTokens"])),
        ([(50_000, 0)] * 3, ("warning", ["runTokens"])),
        ([(50_000, 0)] * 3 + [(1, 0)], ("critical", ["runTokens"])),
        ([(0, 5_000)], None),
        ([(1, 5_000)], ("warning", ["runCost"])),
    ],
)
def test_a_threshold_is_passed_only_above_it(listed, calls, expected):
    store(*(call(f"c{number}", *tokens, runId="r") for number, tokens in enumerate(calls)))
    assert [(row["severity"], row["reasons"]) for row in listed()] == ([expected] if expected else [])


def test_a_row_says_why_with_its_numbers(listed):
    store(*runs("review", 900, 1000, 1100, 900, 1100))
    store(
        call("small", 10, 0, skillId="review", runId="big", payloadSummary={"totalChars": 40}),
        call("large", 110_000, 5_000, skillId="review", runId="big", payloadSummary={"totalChars": 440_000}),
    )

    assert listed() == [
        {
            "skillId": "review",
            "runId": "big",
            "timestamp": "2026-11-02T10:00:00Z",
            "totalTokens": 115_010,
            "costUsd": Decimal("0.61001"),
            "unpricedCalls": 0,
            "skillAvgTokens": 1000,
            "severity": "critical",
            "reasons": ["aboveSkillAverage", "callTokens", "runTokens", "runCost"],
            "explanations": [
                "115,010 tokens is 1,140.1 standard deviations above the mean of the skill's 5 other runs, 1,000.",
                "One call used 115,000 tokens, above the critical threshold of 100,000.",
                "The run used 115,010 tokens, above the warning threshold of 80,000.",
                "The run cost $0.61, above the warning threshold of $0.50.",
            ],
            "payloadSummary": {"totalChars": 440_000},
        }
    ]


def test_a_run_is_compared_with_at_least_five_others_of_its_own_skill_tenant_and_period(listed):
    usual = (900, 1000, 1100, 900, 1100)  # The mean is 1,000 and the standard deviation 100.
    store(*runs("above", *usual, 1201), *runs("at", *usual, 1200), *runs("few", *usual[:4], 9000))
    store(*runs("steady", *[1000] * 5, 1001), *runs("heavy", *[30_000] * 6))
    store(*runs("few", *usual, tenant="globex"))
    store(call("october", 1000, 0, skillId="few", calledAt="2026-10-31T23:59:59Z"))

    found = {row["runId"]: row["explanations"] for row in listed()}
    assert found.keys() == {"above-5", "steady-5"}
    assert found["steady-5"] == ["The run used 1,001 tokens, where each of the skill's 5 other runs used 1,000."]


@given(st.lists(st.integers(0, 12) | st.integers(0, 10**13), min_size=6, max_size=12))
@example([9, 10, 11, 9, 11, 12])
def test_the_cutoff_agrees_with_leaving_each_run_out_in_turn(sizes):
    cutoff = Sample(len(sizes), sum(sizes), sum(size**2 for size in sizes)).cutoff
    for place, size in enumerate(sizes):
        others = [Fraction(other) for other in sizes[:place] + sizes[place + 1 :]]
        distance = size - mean(others)
        assert (size > cutoff) == (distance > 0 and distance**2 > 4 * variance(others))


def test_unknown_usage_and_cost_are_not_taken_for_zero(listed):
    store(*runs("review", *[1000] * 5), call("big", 60_000, 0, skillId="review", model="unpriced"))
    store(call("failed", skillId="review", usage=None, status="error"), call("hit", 10**6, status="cacheHit"))

    [row] = listed()
    assert (row["skillAvgTokens"], row["costUsd"], row["unpricedCalls"]) == (1000, None, 1)


def test_the_largest_counts_do_not_overflow(listed):
    store(*runs("huge", *[10**10] * 5, 10**11))
    assert [row["runId"] for row in listed(reason="aboveSkillAverage")] == ["huge-5"]


def test_a_tenants_thresholds_replace_everyones_value_by_value(listed):
    store(*runs("review", 2_000, 4_000), *runs("review", 60_000, tenant="globex"))
    ThresholdSet.objects.update_or_create(tenant=None, defaults={"call_tokens_warning": 1_000})
    ThresholdSet.objects.create(tenant=Tenant.objects.get(slug="globex"), call_tokens_warning=70_000)
    assert {row["totalTokens"]: row["severity"] for row in listed()} == {2_000: "warning", 4_000: "warning"}

    ThresholdSet.objects.create(tenant=Tenant.objects.get(slug="acme"), call_tokens_critical=3_000)
    assert {row["totalTokens"]: row["severity"] for row in listed()} == {2_000: "warning", 4_000: "critical"}
    assert Api().get(ROUTE.replace("acme", "globex"), **NOVEMBER).body["anomalies"] == []


def test_the_list_is_newest_first_in_pages_of_twenty_and_can_be_filtered(api, listed):
    store(*(call(f"c{n}", 60_000, 0, runId=f"r{n}", calledAt=f"2026-11-{n:02}T10:00:00Z") for n in range(1, 23)))
    store(call("dear", 0, 6_000, runId="dear", skillId="writer", calledAt="2026-11-01T00:00:00Z"))

    first = api.get(ROUTE, **NOVEMBER).body
    assert [row["runId"] for row in first["anomalies"]] == [f"r{n}" for n in range(22, 2, -1)]
    assert [row["runId"] for row in api.get(first["next"]).body["anomalies"]] == ["r2", "r1", "dear"]
    assert [row["runId"] for row in listed(reason="runCost") + listed(skillId="writer")] == ["dear", "dear"]
    assert len(listed(skillId="(none)", limit=100)) == 22


def test_a_bad_reason_is_named_and_another_tenants_key_finds_nothing(api):
    store(call("a"), call("b", tenant="globex"))

    reply = api.get(ROUTE, reason="size")
    assert (reply.status_code, reply.body["field"]) == (400, "reason")
    assert Api("read", "globex").get(ROUTE).status_code == 404
