"""Whatever the zones, each day's total is the sum of its calls. The expected days come from zoneinfo alone."""

from collections import Counter
from datetime import UTC, datetime, time, timedelta
from unittest import mock
from zoneinfo import ZoneInfo

import pytest
from django.db import transaction
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.backfill.helpers import command
from tests.helpers import assert_ledger_agrees, call, store
from tests.zones.helpers import costs_by, set_zone
from usage.ledger.history import regroup

pytestmark = pytest.mark.usefixtures("priced")

ZONES = [
    *("UTC", "Europe/Berlin", "America/Los_Angeles", "Pacific/Kiritimati", "Pacific/Pago_Pago"),
    # Half and quarter hours, and daylight saving of half an hour.
    *("Asia/Kolkata", "Asia/Kathmandu", "America/St_Johns", "Australia/Lord_Howe"),
    # Their clocks change at midnight: Havana has two on 1 November, and Santiago none on 6 September.
    *("America/Havana", "America/Santiago"),
]
# Days on which some of those change their clocks, or a month begins.
EDGES = [datetime(2026, *day, tzinfo=UTC) for day in ((3, 29), (4, 5), (9, 6), (10, 4), (10, 25), (11, 1))]

zones = st.sampled_from(ZONES)


@st.composite
def ledgers(draw):
    """Moments around one edge. Every zone's midnight is on a quarter hour, so they lie on those, or just before."""
    edge = draw(st.sampled_from(EDGES))
    places = draw(st.lists(st.tuples(st.integers(-160, 160), st.sampled_from([0, -1])), min_size=8, max_size=24))
    return edge, [edge + timedelta(minutes=15 * quarters, microseconds=nudge) for quarters, nudge in places]


def store_calls(moments, numbers):
    """Call n costs 2^n hundredths of a cent, so a sum says which calls are in it."""
    labels = {"userId": "u", "tags": {"team": "a"}}
    store(
        *(call(f"c{n}", 2**n * 100, 0, calledAt=moments[n].isoformat(), runId=f"r{n % 5}", **labels) for n in numbers)
    )


def day_in(zone, moment):
    return moment.astimezone(ZoneInfo(zone)).date()


def weights(sums):
    return {key: int(cost * 10**4) for key, cost in sums.items()}


def added_up(keys):
    sums = Counter()
    for number, key in enumerate(keys):
        sums[str(key)] += 2**number
    return dict(sums)


def assert_totals_are(api, days):
    assert weights(costs_by(api, "day")) == added_up(days)
    assert weights(costs_by(api, "day", userId="u")) == weights(costs_by(api, "day", **{"tag:team": "a"}))
    assert weights(costs_by(api, "day", userId="u")) == added_up(days)
    assert weights(costs_by(api, "week")) == added_up(day - timedelta(days=day.weekday()) for day in days)
    assert weights(costs_by(api, "month")) == added_up(f"{day:%Y-%m}" for day in days)
    assert weights(costs_by(api, "tenant")) == {"acme": 2 ** len(days) - 1}
    assert_ledger_agrees()


def assert_calls_are_on(api, days):
    """`days` has each call's day by its number. These reports read the calls, and not the totals."""
    for day in set(days.values()):
        own = [number for number in days if days[number] == day]
        dates = {"from": day, "to": day}
        for scope in ({}, {"tenant": "acme"}):
            listed = api.get("/api/calls", **dates, **scope).body["results"]
            assert sorted(each["id"] for each in listed) == sorted(f"c{number}" for number in own)
            assert sum(weights(costs_by(api, "hour", **dates, **scope)).values()) == sum(2**number for number in own)


@settings(max_examples=40)
@given(ledgers(), st.lists(zones, min_size=1, max_size=3))
def test_each_days_total_is_the_sum_of_its_calls_and_the_days_sum_to_the_whole(api, ledger, changes):
    _, moments = ledger
    with transaction.atomic(), mock.patch.object(regroup, "STEP", 5):
        store_calls(moments, range(0, len(moments), 2))
        for zone in changes:
            set_zone(zone)
        store_calls(moments, range(1, len(moments), 2))
        days = [day_in(changes[-1], moment) for moment in moments]
        assert_totals_are(api, days)
        assert_calls_are_on(api, dict(enumerate(days)))
        transaction.set_rollback(True)


@settings(max_examples=40)
@given(ledgers(), zones, zones)
def test_no_call_is_lost_or_counted_twice_at_the_edge_of_the_pruned_days(api, ledger, former, zone):
    edge, moments = ledger
    first_kept = edge.date()
    kept_from = datetime.combine(first_kept, time(), ZoneInfo(former)).astimezone(UTC)
    kept = [number for number, moment in enumerate(moments) if moment >= kept_from]
    with transaction.atomic(), mock.patch.object(regroup, "STEP", 5):
        set_zone(former)
        store_calls(moments, set(range(len(moments))) - set(kept[::2]))
        command("prune", "--before", first_kept, "--apply")
        set_zone(zone)
        store_calls(moments, kept)
        days = [day_in(former, moment) for moment in moments]
        for number in kept:
            days[number] = max(day_in(zone, moments[number]), first_kept)
        assert_totals_are(api, days)
        assert_calls_are_on(api, {number: days[number] for number in kept})
        transaction.set_rollback(True)
