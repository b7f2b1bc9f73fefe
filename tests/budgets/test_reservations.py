from decimal import Decimal

import pytest

from tests.budgets.helpers import add_budget, reserve, used_and_held
from tests.helpers import Api, add_price, call, store
from usage.budgets.tasks import check_budgets
from usage.ledger import signals
from usage.ledger.table import locked, read_entries
from usage.models import Price, Reservation, Tenant
from usage.prices.store import current_book

pytestmark = pytest.mark.usefixtures("clock", "priced")


def test_the_limit_can_be_reached_exactly_but_not_passed(api):
    budget = add_budget(api, hardLimit="0.3")
    store(call("a"))
    assert [reserve(api, cost).status_code for cost in ("0.1", "0.180000000001", "0.18", 0)] == [201, 402, 201, 201]
    assert reserve(api, "0.000000000001").body == {
        "detail": "The daily USD budget of acme has no room for $0.000000000001: $0.02 used and $0.28 held, of $0.30.",
        "reason": "hardLimit",
        "budgetId": api.get(budget).body["id"],
        "period": "day",
        "unit": "usd",
        "used": Decimal("0.02"),
        "held": Decimal("0.28"),
        "hardLimit": Decimal("0.3"),
        "resetsAt": "2026-11-03T00:00:00Z",
    }


def test_every_hard_limit_must_fit_and_the_refusal_names_the_one_that_resets_last(api):
    add_budget(api, hardLimit=1)
    add_budget(api, period="month", unit="tokens", hardLimit=1000)
    assert reserve(api, 2, estimatedTokens=10).body["unit"] == "usd"
    assert reserve(api, "0.5", estimatedTokens=1001).body["unit"] == "tokens"
    assert reserve(api, 2, estimatedTokens=1001).body["resetsAt"] == "2026-12-01T00:00:00Z"
    assert reserve(api, 1, estimatedTokens=1000).status_code == 201


def test_the_default_covers_each_tenant_without_a_budget_from_its_first_request(api):
    add_budget(api, tenant=None, hardLimit=1)
    add_budget(api, unit="tokens", softLimit=10)
    assert [reserve(api, 1, tenant=slug).status_code for slug in ("new", "new", "other", None)] == [201, 402, 201, 201]
    assert reserve(api, 2, tenant="newest").status_code == 402
    assert reserve(api, 50).status_code == 201


def test_the_state_turns_soft_at_the_soft_limit(api):
    add_budget(api, softLimit="0.5")
    assert [reserve(api, cost).body["state"] for cost in ("0.49", "0.01", 100)] == ["ok", "soft", "soft"]


def test_a_call_settles_its_reservation_at_its_real_cost_once(api):
    budget = add_budget(api, hardLimit=1)
    held = reserve(api, "0.9").body["id"]
    assert used_and_held(api, budget) == ("0", "0.9")
    for _ in range(2):
        store(call("a", reservationId=held))
        assert used_and_held(api, budget) == ("0.02", "0")


def test_a_call_that_failed_or_does_not_replace_the_stored_one_still_settles(api):
    budget = add_budget(api, hardLimit=1)
    store(call("a"))
    first, second = (reserve(api, "0.4").body["id"] for _ in range(2))
    failed = call("b", status="error", usage=None, reservationId=first.upper())
    assert store(failed, call("a", status="cacheHit", reservationId=second)).duplicates == 1
    assert used_and_held(api, budget) == ("0.02", "0")


def test_a_batch_that_rolls_back_leaves_the_reservation_held(api):
    def fail(**signal):
        raise RuntimeError

    budget = add_budget(api, hardLimit=1)
    held = reserve(api, "0.9").body["id"]
    signals.recorded.connect(fail)
    try:
        with pytest.raises(RuntimeError):
            store(call("a", reservationId=held))
    finally:
        signals.recorded.disconnect(fail)
    assert used_and_held(api, budget) == ("0", "0.9")


def test_a_call_naming_an_unknown_or_another_tenants_reservation_is_stored_and_settles_nothing(api):
    budget = add_budget(api, hardLimit=1)
    held = reserve(api, "0.9").body["id"]
    store(call("a", tenant="globex", reservationId=held), call("b", reservationId="not one"))
    assert used_and_held(api, budget) == ("0.02", "0.9")


def test_calls_count_past_the_limit(api):
    budget = add_budget(api, hardLimit="0.03")
    assert store(call("a"), call("b"), call("c")).accepted == 3
    assert used_and_held(api, budget) == ("0.06", "0")
    assert reserve(api, 0).status_code == 402


def test_a_reservation_expires_after_ten_minutes_with_no_job(api, clock):
    add_budget(api, hardLimit=1)
    assert reserve(api, 1).body["expiresAt"] == "2026-11-02T10:10:00Z"
    clock("2026-11-02T10:09:59.999Z")
    assert reserve(api, 1).status_code == 402
    clock("2026-11-02T10:10:00Z")
    assert reserve(api, 1).status_code == 201


def test_a_call_that_outlives_its_reservation_still_counts_and_only_expired_rows_are_cleared(api, clock):
    budget = add_budget(api, hardLimit=1)
    brief = reserve(api, "0.5", ttlSeconds=5).body["id"]
    reserve(api, "0.25")
    clock("2026-11-02T10:00:05Z")
    check_budgets()
    assert Reservation.objects.count() == 1
    store(call("a", reservationId=brief))
    assert used_and_held(api, budget) == ("0.02", "0.25")


@pytest.mark.parametrize(
    ("last_day", "next_day", "month_used", "month_resets"),
    [
        ("2026-11-02", "2026-11-03", "0.02", "2026-12-01"),
        ("2026-11-30", "2026-12-01", "0", "2027-01-01"),
        ("2026-12-31", "2027-01-01", "0", "2027-02-01"),
        ("2028-02-28", "2028-02-29", "0.02", "2028-03-01"),
        ("2027-02-28", "2027-03-01", "0", "2027-04-01"),
    ],
)
def test_at_midnight_spend_resets_and_holds_stay(api, clock, last_day, next_day, month_used, month_resets):
    daily, monthly = add_budget(api, hardLimit=1), add_budget(api, period="month", hardLimit=9)
    late = f"{last_day}T23:59:59.999999Z"
    clock(late)
    store(call("a", calledAt=late))
    reserve(api, "0.6")
    assert used_and_held(api, daily) == used_and_held(api, monthly) == ("0.02", "0.6")
    clock(f"{next_day}T00:00:00Z")
    assert used_and_held(api, daily) == ("0", "0.6")
    assert used_and_held(api, monthly) == (month_used, "0.6")
    assert api.get(monthly).body["resetsAt"] == f"{month_resets}T00:00:00Z"
    assert [reserve(api, cost).status_code for cost in ("0.41", "0.4")] == [402, 201]


def test_calls_of_other_periods_do_not_count(api):
    daily, monthly = add_budget(api, hardLimit=1), add_budget(api, period="month", unit="tokens", hardLimit=1)
    times = ("10-31T23:59:59Z", "11-01T23:59:59Z", "11-03T01:00:00+02:00", "11-03T00:00:00Z", "12-01T00:00:00Z")
    store(*(call(time, calledAt=f"2026-{time}") for time in times))
    assert (used_and_held(api, daily), used_and_held(api, monthly)) == (("0.02", "0"), ("3300", "0"))


def test_a_repricing_shows_at_once(api):
    budget = add_budget(api, hardLimit=1)
    store(call("a"))
    Price.objects.update(input=1000)
    with locked([Tenant.objects.get().id]) as table:
        [entry] = read_entries("")
        entry.price(current_book())
        table.write([entry])
    assert used_and_held(api, budget) == ("1.01", "0")
    assert reserve(api, "0.01").status_code == 402


def test_releasing_frees_the_room(api):
    add_budget(api, hardLimit=1)
    held = f"/api/reservations/{reserve(api, 1).body['id']}"
    assert [api.send("DELETE", path).status_code for path in (held, held, "/api/reservations/x")] == [204, 404, 404]
    assert reserve(api, 1).status_code == 201


@pytest.mark.parametrize(
    ("fields", "cost", "tokens"),
    [
        ({"inputTokens": 2000, "maxOutputTokens": 500}, "0.07", 2500),
        ({"inputTokens": 2000}, "0.4296", 6096),
        ({"inputTokens": 2000, "maxOutputTokens": 0}, "0.02", 2000),
        ({"inputTokens": 2000, "estimatedCostUsd": "0.5", "estimatedTokens": 7}, "0.5", 7),
        ({"inputTokens": 2000, "maxOutputTokens": 500, "tenant": "globex"}, "0.003", 2500),
        ({"inputTokens": 2000, "maxOutputTokens": 500, "serviceTier": "batch"}, "0.035", 2500),
    ],
)
def test_an_estimate_from_a_model_uses_the_price_that_the_call_would_pay(api, fields, cost, tokens):
    add_price(tenant="globex", input="1", output="2")
    add_price(tier="batch", input="5", output="50")
    body = reserve(api, provider="acme-ai", model="m", **fields).body
    assert (body["estimatedCostUsd"], body["estimatedTokens"], body["warnings"]) == (Decimal(cost), tokens, [])


@pytest.mark.parametrize(
    ("terms", "estimate", "said"),
    [
        ({"hardLimit": "0.04"}, {"estimatedTokens": 10**9}, "cannot be put in USD, so"),
        ({"hardLimit": "0.04"}, {"model": "home-made", "inputTokens": 5}, "in USD ('home-made' has no price)"),
        ({"unit": "tokens", "hardLimit": 2200}, {"cost": 500}, "cannot be put in tokens"),
    ],
)
def test_an_estimate_in_another_unit_is_admitted_only_while_there_is_room(api, terms, estimate, said):
    add_budget(api, **terms)
    store(call("a"))
    [warning] = reserve(api, **estimate).body["warnings"]
    assert said in warning
    store(call("b"))
    assert "has no room left" in reserve(api, **estimate).body["detail"]


def test_a_budget_counts_unpriced_calls_and_can_refuse_their_models(api):
    budget = add_budget(api, hardLimit=1)
    store(call("a"), call("b", model="home-made"), call("c", model="home-made"))
    assert api.send("PATCH", budget, {"refuseUnpriced": True}).body["unpricedCalls"] == 2
    for estimate in ({"inputTokens": 5}, {"cost": "0.01"}):
        refusal = reserve(api, model="home-made", **estimate)
        assert (refusal.status_code, refusal.body["reason"]) == (402, "unpricedModel")
    assert reserve(api, "0.01", provider="acme-ai", model="m").status_code == 201


def test_a_tenants_key_reserves_and_releases_only_its_own(api):
    theirs = reserve(api, 1).body["id"]
    own = Api("ingest", tenant="globex")
    assert reserve(own, 1).status_code == own.send("DELETE", f"/api/reservations/{theirs}").status_code == 404
    assert Reservation.objects.get(id=reserve(own, 1, tenant=None).body["id"]).tenant.slug == "globex"
    assert reserve(Api("read"), 1).status_code == 403
    assert Reservation.objects.count() == 2


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ([], None),
        ({}, "estimatedCostUsd"),
        ({"model": "m"}, "inputTokens"),
        ({"estimatedCostUsd": -1}, "estimatedCostUsd"),
        ({"estimatedCostUsd": "NaN"}, "estimatedCostUsd"),
        ({"estimatedCostUsd": "1e400"}, "estimatedCostUsd"),
        ({"estimatedTokens": "1.5"}, "estimatedTokens"),
        ({"inputTokens": 1, "maxOutputTokens": 10**30}, "maxOutputTokens"),
        ({"inputTokens": 1, "model": "a\0"}, "model"),
        ({"inputTokens": 1, "tenant": {}}, "tenant"),
        ({"inputTokens": 1, "ttlSeconds": 0}, "ttlSeconds"),
        ({"inputTokens": 1, "ttlSeconds": 10**30}, "ttlSeconds"),
    ],
)
def test_a_bad_reservation_names_the_field_and_holds_nothing(api, body, field):
    reply = api.post("/api/reservations", body)
    assert (reply.status_code, reply.body["field"], Reservation.objects.count()) == (400, field, 0)
