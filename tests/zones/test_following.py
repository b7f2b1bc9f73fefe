"""What follows the time zone, and what stays in UTC."""

import csv
import io
from datetime import UTC, datetime
from decimal import Decimal

import pytest
import time_machine

from tests.backfill.helpers import command
from tests.billing.exports import anthropic, upload
from tests.billing.spending import add_dollar_price, adjustments, close, set_markup, statement
from tests.budgets.helpers import add_budget, reserve
from tests.files.importing import imported, write
from tests.zones.helpers import BERLIN, KIRITIMATI, KOLKATA, LOS_ANGELES, costs_by, set_zone, spend_at
from usage.diagnostics.spikes import alert_on_spikes
from usage.models import Alert

pytestmark = pytest.mark.usefixtures("priced")

SONNET = {"provider": "anthropic", "model": "claude-sonnet-4-5"}
WORKSPACE = "/api/workspaces/acme"


def at(moment):
    return time_machine.travel(datetime.fromisoformat(moment), tick=False)


def test_a_call_just_after_midnight_in_berlin_is_on_the_next_months_statement():
    set_zone(BERLIN)
    spend_at("2026-11-30T23:59:59+01:00", 1)
    spend_at("2026-12-01T00:30:00+01:00", 2)
    assert [statement(month).cost_usd for month in ("2026-11", "2026-12")] == [1, 2]
    assert statement("2026-11").time_zone == BERLIN


def test_a_time_that_is_sent_with_no_zone_is_still_utc(api):
    set_zone(BERLIN)
    spend_at("2026-11-30T23:30:00", 1)
    assert costs_by(api, "day") == {"2026-12-01": 1}
    assert api.get("/api/calls").body["results"][0]["calledAt"].startswith("2026-11-30T23:30:00")


@pytest.mark.parametrize(("zone", "day", "warned"), [(BERLIN, "2026-12-01", 0), (LOS_ANGELES, "2026-11-30", 1)])
def test_an_import_says_if_a_date_with_no_time_falls_on_the_day_before(api, tmp_path, zone, day, warned):
    set_zone(zone)
    table = "calledAt,provider,model,inputTokens,outputTokens\n2026-12-01,acme-ai,m,1000000,0\n"
    warnings = imported(write(tmp_path / "calls.csv", table))["warnings"]
    assert (costs_by(api, "day"), sum("on the day before: 1." in each for each in warnings)) == ({day: 1}, warned)


def test_a_closed_statement_never_changes_and_what_crosses_its_edge_is_an_adjustment(api):
    set_markup(10)
    spend_at("2026-09-30T23:30:00Z", 1)
    spend_at("2026-10-15T12:00:00Z", 20)
    spend_at("2026-10-31T23:30:00Z", 300)
    closed = [api.post(f"{WORKSPACE}/statements/{month}/close").body for month in ("2026-09", "2026-10")]
    set_zone(BERLIN)
    assert [api.get(f"{WORKSPACE}/statements/{month}").body for month in ("2026-09", "2026-10")] == closed
    assert closed[0]["timeZone"] == "UTC"
    assert adjustments("2026-11") == [("2026-09", -1, Decimal("-1.1")), ("2026-10", -299, Decimal("-328.9"))]
    assert (statement("2026-11").lines[0].cost_usd, close("2026-11").total_usd) == (300, 0)


@pytest.mark.parametrize(("zone", "status"), [(KIRITIMATI, 200), (LOS_ANGELES, 400)])
def test_a_month_can_be_closed_once_it_has_ended_in_the_zone(api, zone, status):
    set_zone(zone)
    spend_at("2026-11-02T12:00:00Z", 1)
    with at("2026-11-30T10:00:00Z" if zone == KIRITIMATI else "2026-12-01T07:59:59Z"):
        assert api.post(f"{WORKSPACE}/statements/2026-11/close").status_code == status


def test_a_daily_budget_in_california_resets_at_its_midnight(api):
    set_zone(LOS_ANGELES)
    budget = add_budget(api, hardLimit=10)
    # That day has 25 hours.
    spend_at("2026-11-01T00:00:00-07:00", 10)
    with at("2026-11-01T23:59:00-08:00"):
        refusal = reserve(api, 1)
        assert (refusal.status_code, refusal.body["resetsAt"]) == (402, "2026-11-02T08:00:00Z")
        assert api.get(budget).body["used"] == 10
    with at("2026-11-02T00:00:00-08:00"):
        assert (api.get(budget).body["used"], reserve(api, 1).status_code) == (0, 201)


def test_a_top_up_lasts_until_the_new_midnight(api):
    with at("2026-11-10T20:00:00Z"):
        budget = add_budget(api, hardLimit=0)
        assert api.post(f"{budget}/top-ups", {"amount": 5}).status_code == 201
        set_zone(LOS_ANGELES)
    for moment, status in (("2026-11-10T23:59:00-08:00", 201), ("2026-11-11T00:00:00-08:00", 402)):
        with at(moment):
            assert reserve(api, 1).status_code == status


def test_today_and_this_month_are_those_of_the_zone(api):
    set_zone(KIRITIMATI)
    spend_at("2026-11-30T09:59:59Z", 1)
    spend_at("2026-11-30T10:00:00Z", 2)
    with at("2026-11-30T11:00:00Z"):
        for period, cost in (("today", 2), ("thisMonth", 2), ("lastMonth", 1)):
            assert api.get("/api/reports/spend", period=period).body["totals"]["costUsd"] == cost
        summary = api.get(f"{WORKSPACE}/token-usage/summary", period="thisMonth").body
    assert summary["timeZone"] == KIRITIMATI


def test_hours_begin_at_half_past_where_the_days_do(api):
    set_zone(KOLKATA)
    spend_at("2026-11-10T10:29:59Z", 1)
    spend_at("2026-11-10T10:30:00Z", 2)
    spend_at("2026-11-10T11:29:59Z", 4)
    day = {"from": "2026-11-10", "to": "2026-11-10"}
    assert costs_by(api, "hour", **day) == {"2026-11-10T09:30:00Z": 1, "2026-11-10T10:30:00Z": 6}
    assert costs_by(api, "model", hour="2026-11-10T10:30:00Z", **day) == {"m": 6}


def test_a_spike_is_measured_over_a_day_of_the_zone():
    set_zone(LOS_ANGELES)
    for day in range(1, 20):
        spend_at(f"2026-11-{day:02}T12:00:00-08:00", 10)
    spend_at("2026-11-20T12:00:00-08:00", 100)
    spend_at("2026-11-20T20:00:00-08:00", 200)
    alert_on_spikes(datetime(2026, 11, 21, 5, tzinfo=UTC))
    [alert] = Alert.objects.all()
    assert ("2026-11-20" in alert.message, "$300.00" in alert.message) == (True, True)


def test_pruning_and_deleting_cut_at_the_zones_midnight(api):
    set_zone(BERLIN)
    for moment, dollars in (("10-31T22:59:59", 1), ("10-31T23:00:00", 2), ("11-09T22:59:59", 4), ("11-09T23:00:00", 8)):
        spend_at(f"2026-{moment}Z", dollars)
    assert command("prune", "--before", "2026-11-01", "--apply")["costUsd"] == 1
    assert command("delete_calls", "--tenant", "acme", "--from", "2026-11-10", "--apply")["costUsd"] == 8
    assert costs_by(api, "day") == {"2026-10-31": 1, "2026-11-01": 2, "2026-11-09": 4}


def test_focus_rows_are_bounded_by_the_zones_midnights_written_in_utc(api):
    set_zone(BERLIN)
    spend_at("2026-10-25T12:00:00Z", 1)
    [row] = csv.DictReader(io.StringIO(api.get("/api/reports/focus?from=2026-10-01&to=2026-10-31").text))
    assert (row["ChargePeriodStart"], row["ChargePeriodEnd"]) == ("2026-10-24T22:00:00Z", "2026-10-25T23:00:00Z")
    assert (row["BillingPeriodStart"], row["BillingPeriodEnd"]) == ("2026-09-30T22:00:00Z", "2026-10-31T23:00:00Z")


@pytest.fixture
def billed():
    """Three UTC days, each billed at what was tracked. In Berlin each call is on the day after."""
    add_dollar_price(SONNET["model"], SONNET["provider"])
    for day, dollars in ((2, 10), (3, 20), (30, 40)):
        spend_at(f"2026-11-{day:02}T23:30:00Z", dollars, **SONNET)
    upload(anthropic(*((day, "Claude Sonnet 4.5", f"{dollars}.00") for day, dollars in ((2, 10), (3, 20), (30, 40)))))


def reconciled(api, **query):
    return api.get("/api/reports/reconciliation", **{"from": "2026-11-01", "to": "2026-11-30"}, **query).body


def test_bills_and_invoices_are_still_compared_by_utc_days(api, billed):
    api.post("/api/invoices", {"provider": "anthropic", "month": "2026-11", "totalUsd": 70})
    before = [reconciled(api), reconciled(api, groupBy="month")]
    set_zone(BERLIN)
    assert [reconciled(api), reconciled(api, groupBy="month")] == before
    for report in before:
        assert (report["totals"]["trackedUsd"], report["totals"]["gap"], report["timeZone"]) == (70, False, "UTC")


def test_pruned_days_are_compared_by_month_with_a_warning(api, billed):
    set_zone(BERLIN)
    command("prune", "--before", "2026-11-10", "--apply")
    report = reconciled(api)
    rows = [(row["day"], row.get("lastDay"), row["billedUsd"], row["trackedUsd"]) for row in report["rows"]]
    assert rows == [("2026-11-02", "2026-11-09", 30, 30), ("2026-11-30", None, 40, 40)]
    assert "compared by month" in report["warnings"][0]
