from datetime import UTC, date, datetime

import pytest
from django.urls import reverse
from django.utils import timezone

from tests.billing.spending import add_dollar_price, spend
from tests.helpers import Api
from usage.period import Period

ROUTE = "/api/reports/forecast"


@pytest.fixture(autouse=True)
def friday_noon(db, monkeypatch):
    monkeypatch.setattr(timezone, "now", lambda: datetime(2026, 11, 20, 12, tzinfo=UTC))


@pytest.mark.parametrize(
    ("name", "days", "before"),
    [
        ("thisWeek", "2026-11-16 2026-11-20", "2026-11-09 2026-11-13"),
        ("lastWeek", "2026-11-09 2026-11-15", "2026-11-02 2026-11-08"),
        ("thisQuarter", "2026-10-01 2026-11-20", "2026-07-01 2026-08-20"),
        ("lastQuarter", "2026-07-01 2026-09-30", "2026-04-01 2026-06-30"),
        ("thisYear", "2026-01-01 2026-11-20", "2025-01-01 2025-11-20"),
    ],
)
def test_a_period_so_far_is_compared_with_as_many_days_of_the_one_before(name, days, before):
    period = Period.parse(name)
    assert (period.days, period.previous.days) == tuple(
        tuple(map(date.fromisoformat, each.split())) for each in (days, before)
    )


def test_a_forecast_is_the_spend_the_recent_rate_and_the_fixed_charges_at_their_amount(api, admin_client):
    add_dollar_price()
    spend("october", "2026-10-05", 100)
    for day in range(13, 20):
        spend(f"a{day}", f"2026-11-{day}", 3), spend(f"g{day}", f"2026-11-{day}", 1, tenant="globex")
    api.post("/api/fixed-charges", {"name": "Seats", "provider": "acme-ai", "amount": 400, "fromMonth": "2026-10"})

    def figures(client=api, **query):
        reply = client.get(ROUTE, **query).body
        return reply["spentUsd"], reply["fixedUsd"], reply["forecastUsd"]

    assert figures() == (28, 400, 28 + 4 * 10.5 + 400)
    assert figures(period="thisQuarter") == figures(period="thisYear") == (128, 1200, 128 + 4 * 41.5 + 1200)
    # December is expected to be split as November is.
    assert figures(Api("read", "globex"), period="thisQuarter") == (7, 200, 7 + 41.5 + 200)
    assert ">$470.00</a>" in admin_client.get(reverse("dashboard")).text


def test_there_is_no_forecast_of_the_past_or_without_a_full_day(api):
    assert "must be under way" in api.get(ROUTE, period="lastMonth").body["detail"]
    reply = api.get(ROUTE).body
    assert (reply["forecastUsd"], reply["warnings"]) == (None, ["A forecast needs one full day of calls."])
