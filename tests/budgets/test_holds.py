"""What stays held or used as reservations expire and settle."""

from datetime import timedelta
from decimal import Decimal
from random import Random

import pytest
from django.utils import timezone

from tests.budgets.helpers import add_budget, reserve, used_and_held
from tests.helpers import add_price, assert_ledger_agrees, call, store
from usage.budgets.holds import move_holds
from usage.budgets.tasks import check_budgets
from usage.models import HeldTotal, Tenant

pytestmark = pytest.mark.usefixtures("clock", "priced")


def test_held_is_the_sum_of_the_live_reservations_at_every_moment(api, clock):
    budgets = [add_budget(api, hardLimit=10**6, **terms) for terms in ({}, {"skillId": "s"}, {"userId": "u"})]
    random, open_holds = Random(1), {}
    for step in range(60):
        clock((timezone.now() + timedelta(seconds=random.choice((0, 1, 3.5, 10)))).isoformat())
        cost, seconds = random.randrange(1, 100), random.choice((1, 7, 10, 45))
        held = reserve(api, cost, ttlSeconds=seconds, skillId="s", userId="u").body["id"]
        open_holds[held] = cost, timezone.now() + timedelta(seconds=seconds)
        if step % 3 == 0:
            ended = random.choice(list(open_holds)[-4:])
            del open_holds[ended]
            if step % 2:
                api.send("DELETE", f"/api/reservations/{ended}")
            else:
                store(call(str(step), reservationId=ended))
        if step % 10 == 0:
            check_budgets()
        live = sum(cost for cost, expiry in open_holds.values() if expiry > timezone.now())
        assert api.get(budgets[step % len(budgets)]).body["held"] == api.get(budgets[0]).body["held"] == live
    clock("2026-11-02T12:00:00Z")
    check_budgets()
    assert not HeldTotal.objects.exists()


def test_holds_move_with_their_tenant(api):
    budget = add_budget(api, hardLimit=9)
    reserve(api, 1), reserve(api, 2, tenant="old")
    move_holds(*(Tenant.objects.get(slug=slug).id for slug in ("old", "acme")))
    assert used_and_held(api, budget) == ("0", "3")


@pytest.mark.parametrize("terms", [{}, {"userId": "u"}, {"skillId": "*"}])
@pytest.mark.parametrize(("status", "admitted"), [("aborted", 1), ("ok", 1), ("error", 3)])
def test_a_call_that_may_have_been_billed_keeps_its_estimate(api, terms, status, admitted):
    add_budget(api, hardLimit=1, **terms)
    labels, count = {"userId": "u", "skillId": "s"}, 0
    while count < 3 and (held := reserve(api, "0.9", **labels).body.get("id")):
        store(call(str(count), status=status, usage=None, reservationId=held, **labels))
        count += 1
    assert count == admitted


def test_the_estimate_gives_way_to_the_cost_once_that_is_known(api):
    dollars, tokens = add_budget(api, hardLimit=1), add_budget(api, unit="tokens", hardLimit=10**6)
    held = reserve(api, "0.9", estimatedTokens=5000).body["id"]
    store(call("a", status="aborted", usage=None, reservationId=held))
    store(call("a", status="aborted", usage=None, reservationId=held, skillId="renamed"))
    assert (used_and_held(api, dollars), used_and_held(api, tokens)) == (("0.9", "0"), ("5000", "0"))
    store(call("a", model="home-made"))
    assert (used_and_held(api, dollars), used_and_held(api, tokens)) == (("0.9", "0"), ("1100", "0"))
    store(call("a"))
    assert used_and_held(api, dollars) == ("0.02", "0")
    assert_ledger_agrees()


def test_a_free_model_is_admitted_past_a_limit_in_dollars_but_not_past_one_in_tokens(api):
    add_price("free", input="0", output="0")
    add_budget(api, hardLimit="0.01")
    store(call("a"))
    free = {"provider": "acme-ai", "model": "free", "inputTokens": 10}
    assert reserve(api, **free).body["estimatedCostUsd"] == Decimal(0)
    assert reserve(api, provider="acme-ai", model="m", inputTokens=0, maxOutputTokens=0).status_code == 402
    add_budget(api, unit="tokens", hardLimit=10)
    assert reserve(api, **free).body["unit"] == "tokens"


def test_a_reservation_reads_a_tenants_other_names_and_says_what_it_ignored(api):
    add_budget(api, hardLimit=1)
    assert reserve(api, 2, tenant=None, workspaceId="acme").status_code == 402
    assert reserve(api, 1, user="u").body["warnings"] == ["These fields were ignored: 'user'."]
