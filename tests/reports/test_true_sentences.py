"""A sentence names the cause of a change, or says that it cannot."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from django.db import transaction
from django.urls import reverse
from django.utils import timezone
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.helpers import add_price, call, store
from usage.models import Discount
from usage.period import Period
from usage.reports.explain import explain
from usage.reports.summary import summary

HAIKU, DATED, DEAR = "claude-haiku-4-5", "claude-haiku-4-5-20251001", "claude-opus-4-5"
NOW = datetime(2026, 11, 20, 16, 30, tzinfo=UTC)
YESTERDAY, TODAY = NOW.replace(day=19, hour=0), NOW.replace(hour=0)
USUAL = {"inputTokens": 10_000, "outputTokens": 100, "cacheReadTokens": 8_000}
CAUSES = {
    "requests": ("more requests", {"each_hour": 4}),
    "fewer": ("fewer requests", {"each_hour": 1}),
    "tokens": ("more tokens per request", {"outputTokens": 3_000}),
    "model": ("a move to more expensive models", {"model": DEAR}),
    "cache": ("less use of the cache", {"cacheReadTokens": 0}),
    "fees": ("more fees, such as for web searches", {"webSearches": 1}),
    "price": ("higher prices", {}),
    "unpriced": ("a missing price", {"lost": 1}),
    "retries": ("more retries", {"attempts": 2}),
}


@pytest.fixture(autouse=True)
def afternoon(catalogue, monkeypatch):
    monkeypatch.setattr(timezone, "now", lambda: NOW)


def traffic(day, hours=24, *, each_hour=2, model=HAIKU, lost=0, attempts=1, noise=0, **usage):
    """Of each hour's requests, `lost` are on a model with no price. `noise` more are unpriced in any case."""
    for hour in range(hours):
        for number in range(each_hour + noise * (hour == 0)):
            name = "brand-new" if number < lost or number >= each_hour else model
            request = f"{day:%d}-{hour}-{number}"
            fields = {"provider": "anthropic", "model": name, "usage": USUAL | usage, "requestId": request}
            for attempt in range(attempts):
                yield call(f"{request}-{attempt}", calledAt=day + timedelta(hours=hour, seconds=attempt), **fields)


@settings(max_examples=60, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    cause=st.sampled_from(list(CAUSES)),
    names=st.tuples(*[st.sampled_from([HAIKU, DATED])] * 2),
    noise=st.tuples(*[st.sampled_from([0, 3, 200])] * 2),
    is_over=st.booleans(),
)
def test_a_planted_cause_is_named_or_there_is_a_caveat_and_never_another_cause(cause, names, noise, is_over):
    words, change = CAUSES[cause]
    later = YESTERDAY if is_over else TODAY
    with transaction.atomic():
        if cause == "price":
            Discount.objects.create(percent=50, effective_to=later.replace(minute=0))
        before = traffic(later - timedelta(days=1), model=names[0], noise=noise[0])
        store(*before, *traffic(later, 24 if is_over else 17, **{"model": names[1], "noise": noise[1]} | change))
        report = explain(None, Period.parse("yesterday" if is_over else "today"))
        transaction.set_rollback(True)
    assert sum(driver.change_usd for driver in report.drivers) == report.change_usd
    caveats = ["incomplete"] * (not is_over) + ["unpriced"] * (noise[0] != noise[1] or cause == "unpriced")
    if words not in report.sentence:
        assert any(caveat in report.sentence for caveat in caveats), report.sentence
        assert not any(other in report.sentence for other, _ in CAUSES.values() if other != "a missing price")
    assert is_over or "incomplete" in report.warnings[-1 - ("unpriced" in report.warnings[-1])]


def test_calls_that_move_to_an_unpriced_model_are_not_fewer_requests(admin_client):
    store(*traffic(YESTERDAY - timedelta(days=1), 10), *traffic(YESTERDAY, 10, lost=1))
    report = explain(None, Period.parse("yesterday"))
    # A call costs 2,000 x $1 + 8,000 x $0.10 + 100 x $5, for a million.
    assert {driver.driver: driver.change_usd for driver in report.drivers if driver.change_usd} == {
        "priceChanges": Decimal("-0.033")
    }
    assert "fell by $0.033 (50%) to $0.033; the main cause was a missing price" in report.sentence
    assert report.warnings == ["The comparison leaves out unpriced calls: 10 in this period, and 0 in the one before."]
    assert "mostly missing prices" in admin_client.get(reverse("dashboard"), {"period": "yesterday"}).text


def test_steady_traffic_has_not_fallen_by_the_afternoon():
    store(*traffic(YESTERDAY), *traffic(TODAY, 16))
    report = explain(None, Period.parse("today"))
    assert report.sentence == "Spend is $0.11 so far in this incomplete period, against $0.16 in all of the one before."


def test_a_period_whose_calls_are_all_unpriced_has_an_unknown_spend(admin_client):
    store(*traffic(YESTERDAY, 2, lost=2, attempts=2))
    assert explain(None, Period.parse("yesterday")).sentence.startswith("Spend is unknown")
    for page in ("admin:usage_tenant_changelist", "retries"):
        text = admin_client.get(reverse(page)).text
        assert (">Unpriced<" in text, "$0.00" in text) == (True, False)


@pytest.mark.parametrize(("whole_runs", "cost_per_run"), [(True, 2), (False, Decimal("1.5"))])
def test_runs_that_lose_their_price_have_not_become_cheaper(admin_client, whole_runs, cost_per_run):
    add_price(input="1", output="0")
    for day, run, step in ((day, run, step) for day in (17, 18) for run in (0, 1) for step in (0, 1)):
        model = "new" if day == 18 and (run if whole_runs else step) else "m"
        store(call(None, 10**6, 0, calledAt=NOW.replace(day=day), model=model, skillId="s", runId=f"{day}-{run}"))
    days = {"from": "2026-11-17", "to": "2026-11-18"}
    [skill] = summary(None, Period.parse(None, *days.values())).by_skill
    assert (skill.runs, skill.cost_per_priced_run, skill.trend) == (4, cost_per_run, "stable")
    assert skill.cost_per_run == Decimal("1.5")
    assert admin_client.get(reverse("skill"), {"skill": "s", **days}).context["cost_per_run"] == cost_per_run
    chart = admin_client.get(reverse("skill"), {"skill": "s", "download": "cost-per-run", **days}).text
    assert chart.splitlines()[-1] == ("2026-11-18,1,2,2" if whole_runs else "2026-11-18,2,2,1")
