"""Whichever totals a budget reads, what it has used is what the spend report gives for the same calls."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from random import Random
from unittest.mock import patch

import pytest
from django.db import transaction
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.budgets.helpers import put_in_cost_center
from tests.helpers import Api, add_price, assert_ledger_agrees, call, store

pytestmark = pytest.mark.django_db

NOW = datetime(2026, 12, 2, 12, tzinfo=UTC)
DAYS = {
    "day": ("2026-12-02", "2026-12-02"),
    "week": ("2026-11-30", "2026-12-06"),
    "month": ("2026-12-01", "2026-12-31"),
    "quarter": ("2026-10-01", "2026-12-31"),
    "year": ("2026-01-01", "2026-12-31"),
    "total": ("2025-01-01", "2026-12-31"),
}
# A budget's field, the report's filter, and the names.
LABELS = {
    "userId": ("userId", ["u-1", "u-2", "Ü"]),
    "skillId": ("skillId", ["triage", "search"]),
    "provider": ("provider", ["acme-ai", "other-ai"]),
    "model": ("baseModel", ["m", "big", "unknown"]),
    "tag": ("tag:team", ["a", "b=c"]),
    "caseId": ("caseId", ["c-1", "c-2", "c-3"]),
    "runId": ("runId", ["r-1", "r-2"]),
}
OWNERS = [{"tenant": "acme"}, {"tenant": "initech"}, {"costCenter": "rnd"}, {"shared": True}]


def generated(number, random):
    labels = {field: random.choice([*LABELS[field][1], None]) for field in ("userId", "skillId", "caseId", "runId")}
    provider, model = random.choice(
        [("acme-ai", "m"), ("acme-ai", "big"), ("acme-ai", "big-eu"), ("other-ai", "big"), ("other-ai", "unknown")]
    )
    days_ago = random.choice([0, 1, 2, 3, random.randrange(70), random.randrange(500)])
    return call(
        f"n{number}",
        random.randrange(1, 5000),
        random.randrange(50),
        tenant=random.choice(["acme", "globex", "initech"]),
        calledAt=NOW.replace(hour=random.choice([0, 23 if days_ago else 11])) - timedelta(days=days_ago),
        provider=provider,
        model=model,
        status=random.choice(["ok", "ok", "error", "cacheHit"]),
        tags={"team": random.choice(["a", "b=c", None]), "env": "a"},
        **labels,
    )


@pytest.fixture(scope="module")
def api(django_db_setup, django_db_blocker):
    random = Random(1)
    with django_db_blocker.unblock(), transaction.atomic(), patch("django.utils.timezone.now", lambda: NOW):
        add_price(input="1", output="3")
        add_price("big", "other-ai", input="5", output="5")
        big = add_price("big", input="7", output="11").model
        big.aliases = ["big-eu"]
        big.save()
        put_in_cost_center("rnd", "acme", "globex")
        # The first of them are sent again with other labels and times.
        for count in (600, 100):
            store(*(generated(number, random) for number in range(count)))
        assert_ledger_agrees()
        yield Api()
        transaction.set_rollback(True)


@st.composite
def budgets(draw):
    """A budget's terms, and the parameters of the report for the same calls."""
    owner, field = draw(st.sampled_from(OWNERS)), draw(st.sampled_from([None, *LABELS]))
    period = "total" if field in ("caseId", "runId") else draw(st.sampled_from(list(DAYS)))
    terms = {**owner, "period": period, "unit": draw(st.sampled_from(["usd", "tokens"])), "softLimit": 10**9}
    report = {name: value for name, value in owner.items() if name != "shared"}
    report["from"], report["to"] = DAYS[period]
    if period == "total" and (first := draw(st.none() | st.dates(date(2026, 9, 1), NOW.date()))):
        terms["startsOn"] = report["from"] = str(first)
    if field:
        dimension, names = LABELS[field]
        name = draw(st.sampled_from(["*", *names]))
        terms[field] = f"team={name}" if field == "tag" else name
        report |= {"groupBy": dimension} if name == "*" else {dimension: name}
    return terms, report, field


@settings(max_examples=300)
@given(budgets())
def test_any_budget_has_used_what_the_spend_report_gives_under_the_same_filter(api, drawn):
    terms, parameters, field = drawn
    figure = "costUsd" if terms["unit"] == "usd" else "totalTokens"
    with transaction.atomic():
        budget = api.post("/api/budgets", terms).body
        transaction.set_rollback(True)
    report = api.get("/api/reports/spend", **parameters).body
    if dimension := parameters.get("groupBy"):
        named = [row for row in report["rows"] if row[dimension] and not row[dimension].startswith("call:")]
        expected = {row[dimension]: row[figure] for row in named if row[figure] or row["unpricedCalls"]}
        assert {near[field].removeprefix("team="): near["used"] for near in budget["nearest"]} == expected
    else:
        assert (budget["used"], budget["unpricedCalls"]) == (
            report["totals"][figure],
            report["totals"]["unpricedCalls"],
        )


def test_the_generated_ledger_has_spend_in_every_period(api):
    used = [api.get("/api/reports/spend", **{"from": first, "to": last}).body for first, last in DAYS.values()]
    costs = [report["totals"]["costUsd"] for report in used]
    assert len(set(costs)) == len(DAYS)
    assert min(costs) > Decimal(0)
