"""Whichever table answers, a report is the sum of the calls that it is about."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from random import Random

import pytest
from django.db import transaction
from hypothesis import given, settings
from hypothesis import strategies as st

from backfill import jobs
from backfill.operations import REPRICE
from backfill.scope import CallScope
from backfill.worker import run_to_end
from tests.helpers import Api, add_price, assert_ledger_agrees, call, store
from usage.ledger.dimensions import DIMENSIONS
from usage.models import Tenant

pytestmark = pytest.mark.django_db

START = datetime(2026, 10, 28, tzinfo=UTC)
FIRST, LAST = "2026-10-30", "2026-11-03"
SENT_AGAIN = 80
LABELS = {
    "skillId": ["triage", "search", None],
    "phase": ["classify", None],
    "stepName": ["draft", None],
    "userId": ["u-1", "u-2", "Ü", None],
    "caseId": ["c-1", "c-2", "c-3", "c-4", "c-5", None],
    "runId": ["r-1", "r-2"],
    "requestId": ["q", None, None],
    "serviceTier": ["standard", "batch"],
    "model": ["m", "m", "big", "big-eu", "unknown"],
}
# Dollars for a million input tokens, once the calls have been repriced.
RATES = {"m": 2, "big": 7, "big-eu": 7}
WITH_TOTALS = ["day", "week", "tenant", "costCenter", "model", "userId", "tag:env", "tag:2024"]
NAMES = st.sampled_from(WITH_TOTALS) | st.sampled_from(list(DIMENSIONS))


def generated(number, random):
    tags = {key: value for key in ("env", "2024") if (value := random.choice(["a", "b", None]))}
    labels = {name: random.choice(options) for name, options in LABELS.items()}
    when = START + timedelta(days=random.randrange(9), hours=random.choice([0, 23]), minutes=random.randrange(60))
    labels["tenant"] = "acme" if number % 3 else "globex"
    labels["status"] = "ok" if number < SENT_AGAIN else random.choice(["ok", "error", "cacheHit"])
    return call(f"n{number}", random.randrange(1, 5000), 0, calledAt=when, tags=tags, **labels)


def described(record):
    """The record's value in every dimension and its figures, worked out without the ledger."""
    when, model = record["calledAt"], record["model"]
    tokens = 0 if record["status"] == "cacheHit" else record["usage"]["inputTokens"]
    known = model in RATES or record["status"] == "cacheHit"
    return record | {
        "hour": f"{when:%Y-%m-%dT%H}:00:00Z",
        "day": f"{when:%Y-%m-%d}",
        "week": f"{when - timedelta(days=when.weekday()):%Y-%m-%d}",
        "month": f"{when:%Y-%m}",
        "tier": "economy" if model == "m" else None,
        "baseModel": model.removesuffix("-eu"),
        "source": "api",
        "costCenter": "rnd" if record["tenant"] == "acme" else None,
        "responseId": None,
        "tag:env": record["tags"].get("env"),
        "tag:2024": record["tags"].get("2024"),
        "figures": (1, int(not known), tokens, Decimal(tokens * RATES.get(model, 0)) / 10**6),
    }


@pytest.fixture(scope="module")
def ledger(django_db_setup, django_db_blocker):
    """Calls that were stored, then in part sent again with other labels and times, then repriced."""
    random = Random(1)
    with django_db_blocker.unblock(), transaction.atomic():
        price, big = add_price(input="1"), add_price("big", input="7").model
        price.model.tier, big.aliases = "economy", ["big-eu"]
        price.model.save()
        big.save()
        first, again = ([generated(number, random) for number in range(count)] for count in (240, SENT_AGAIN))
        store(*first)
        assert store(*again).updated == SENT_AGAIN
        Tenant.objects.filter(slug="acme").update(cost_center="rnd")
        price.input = 2
        price.save()
        run_to_end(jobs.start(REPRICE, CallScope.parse(None), "test"))
        assert_ledger_agrees()
        yield Api(), [each for each in map(described, again + first[SENT_AGAIN:]) if FIRST <= each["day"] <= LAST]
        transaction.set_rollback(True)


def added(figures):
    return tuple(map(sum, zip((0, 0, 0, 0), *figures, strict=True)))


def figures_of(row):
    return row["calls"], row["unpricedCalls"], row["totalTokens"], row["costUsd"]


@settings(max_examples=120)
@given(
    by=st.lists(NAMES, min_size=1, max_size=3, unique=True),
    filtered=st.lists(NAMES, max_size=2, unique=True),
    like=st.integers(0, 99),
    limit=st.none() | st.integers(1, 4),
)
def test_any_grouping_under_any_filter_sums_to_the_same_calls(ledger, by, filtered, like, limit):
    api, calls = ledger
    filters = {name: calls[like][name] for name in filtered}
    chosen = [each for each in calls if filters.items() <= each.items()]
    groups = defaultdict(list)
    for each in chosen:
        groups[tuple(each[name] for name in by)].append(each["figures"])
    expected = {key: added(figures) for key, figures in groups.items()}
    query = {"from": FIRST, "to": LAST} | {name: value or "(none)" for name, value in filters.items()}

    reply = api.get("/api/reports/spend", groupBy=",".join(by), limit=limit or "", **query).body
    rows = {tuple(row[name] for name in by): figures_of(row) for row in reply["rows"]}
    rest = [figures_of(reply["rest"])] if limit else []

    assert rows.items() <= expected.items()
    assert sorted(row[3] for row in rows.values()) == sorted(row[3] for row in expected.values())[-(limit or 999) :]
    assert added([*rows.values(), *rest]) == figures_of(reply["totals"]) == added(expected.values())
    listed = api.get("/api/calls", limit=1000, **query).body["results"]
    assert sorted(each["id"] for each in listed) == sorted(each["id"] for each in chosen)


@pytest.mark.parametrize("order", ["cost", "id"])
@pytest.mark.parametrize("days", [(FIRST, LAST), (LAST, LAST)])
def test_the_pages_of_cases_have_what_each_cost_within_the_period(ledger, order, days):
    api, calls = ledger
    expected = defaultdict(Decimal)
    for each in calls:
        if each["tenant"] == "acme" and each["day"] >= days[0]:
            expected[each["caseId"]] += each["figures"][3]
    found, url = [], f"/api/workspaces/acme/token-usage/cases?from={days[0]}&to={days[1]}&limit=2&order={order}"
    while url:
        page = api.get(url).body
        found, url = found + [(row["caseId"], row["totalCostUsd"]) for row in page["results"]], page["next"]

    assert found == sorted(expected.items(), key=lambda case: (-case[1] if order == "cost" else 0, case[0] or ""))
