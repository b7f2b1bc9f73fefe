"""Budgets that several tenants share."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from decimal import Decimal

import pytest
from django.db import connection

from tests.backfill.helpers import command
from tests.budgets.helpers import add_budget, put_in_cost_center, reserve, statuses, used_and_held
from tests.helpers import Api, call, store
from usage.budgets.room import Room
from usage.budgets.tasks import check_budgets
from usage.models import Alert, Tenant

pytestmark = pytest.mark.usefixtures("clock", "priced")

POOLS = [{"tenant": None, "shared": True}, {"tenant": None, "costCenter": "rnd"}]


def test_a_shared_budget_caps_the_sum_where_a_default_caps_each(api):
    add_budget(api, tenant=None, hardLimit=1000)
    shared = add_budget(api, tenant=None, shared=True, hardLimit=1000)
    replies = [reserve(api, 900, tenant=tenant) for tenant in ("acme", "globex", "initech")]
    assert [reply.status_code for reply in replies] == [201, 402, 402]
    assert replies[1].body == {
        "detail": "The daily USD budget of all tenants has no room for $900.00: "
        "$0.00 used and $900.00 held, of $1,000.00.",
        "reason": "hardLimit",
        "budgetId": api.get(shared).body["id"],
        "period": "day",
        "unit": "usd",
        "used": 0,
        "held": 900,
        "hardLimit": 1000,
        "resetsAt": "2026-11-03T00:00:00Z",
        "shared": True,
    }


@pytest.mark.parametrize("pool", POOLS)
def test_a_shared_budget_lifts_no_default_and_a_tenants_own_does_not_lift_it(api, pool):
    put_in_cost_center("rnd", "acme", "globex")
    add_budget(api, tenant=None, hardLimit=1)
    add_budget(api, tenant="globex", hardLimit=100)
    add_budget(api, hardLimit=3, **pool)
    assert (statuses(api, 1, 2), statuses(api, 1, 3, tenant="globex")) == ([201, 402], [201, 201, 402])
    assert [row["hardLimit"] for row in api.get("/api/budgets", tenant="acme").body["results"]] == [1, 3]


def test_a_cost_centres_budget_follows_its_tenants(api):
    store(call("a"), call("b", tenant="globex"), call("c", tenant="initech"))
    added = api.post("/api/budgets", {"costCenter": "rnd", "hardLimit": "0.05"}).body
    assert (added["used"], added["warnings"]) == (
        0,
        ["No tenant has the cost centre rnd yet, so this budget covers nothing."],
    )
    budget = f"/api/budgets/{added['id']}"
    for tenant in ("acme", "globex"):
        assert api.send("PATCH", f"/api/tenants/{tenant}", {"costCenter": "rnd"}).body["costCenter"] == "rnd"
    assert [reserve(api, "0.02", tenant=tenant).status_code for tenant in ("acme", "initech", "new")] == [402, 201, 201]
    rows = api.get("/api/reports/spend", groupBy="costCenter").body["rows"]
    assert [(row["costCenter"], str(row["costUsd"])) for row in rows] == [("rnd", "0.04"), (None, "0.02")]
    assert len(api.get("/api/calls", costCenter="rnd").body["results"]) == 2
    assert "costCenter" not in api.send("PATCH", "/api/tenants/globex", {"costCenter": None}).body
    assert (used_and_held(api, budget), reserve(api, "0.02").status_code) == (("0.02", "0"), 201)


def test_a_merged_tenants_spend_counts_in_the_cost_centre_that_takes_it_over(api):
    put_in_cost_center("rnd", "acme")
    put_in_cost_center("sales", "old")
    budgets = [add_budget(api, tenant=None, costCenter=center, hardLimit=1) for center in ("rnd", "sales")]
    store(call("a"), call("b", tenant="old"))
    reserve(api, "0.5", tenant="old")
    assert "under the cost centre rnd" in str(command("merge_tenants", "old", "acme")["warnings"])
    command("merge_tenants", "old", "acme", "--apply")
    assert [used_and_held(api, budget) for budget in budgets] == [("0.04", "0.5"), ("0", "0")]


def test_each_user_of_a_shared_budget_has_one_limit_in_all_tenants(api):
    add_budget(api, tenant=None, shared=True, userId="*", hardLimit=1)
    asked = [("acme", "ann"), ("globex", "ann"), ("globex", "bob")]
    assert [reserve(api, 1, tenant=tenant, userId=user).status_code for tenant, user in asked] == [201, 402, 201]


@pytest.mark.parametrize("pool", POOLS)
def test_a_top_up_of_a_shared_budget_is_shared_and_ends_its_alert(api, pool):
    put_in_cost_center("rnd", "acme", "globex")
    budget = add_budget(api, hardLimit=1, **pool)
    assert statuses(api, 1, 2) == [201, 402]
    assert api.post(f"{budget}/top-ups", {"amount": 1, "tenant": "acme"}).body["field"] == "tenant"
    assert api.post(f"{budget}/top-ups", {"amount": 1}).body["tenant"] is None
    assert Alert.objects.get().ended_at
    assert statuses(api, 1, 2, tenant="globex") == [201, 402]


def test_spend_of_several_tenants_raises_one_alert_that_is_no_tenants(api, commit):
    budget = add_budget(api, tenant=None, shared=True, period="year", softLimit="0.04")
    for id, tenant in enumerate(["acme", "globex", "acme", "initech"]):
        commit(call(str(id), tenant=tenant))
    check_budgets()
    assert [(alert.tenant, alert.message) for alert in Alert.objects.all()] == [
        (
            None,
            "The company as a whole has reached the soft limit of its yearly USD budget, $0.04: $0.04 used and $0.00 "
            "reserved. It resets on 2027-01-01 at 00:00 UTC.",
        )
    ]
    api.send("DELETE", budget)
    assert Alert.objects.get().ended_at


def test_an_alert_of_a_long_period_still_ends_after_months(api, commit, clock):
    budget = add_budget(api, period="total", softLimit="0.01")
    commit(call("a"))
    clock("2027-06-01T00:00:00Z")
    api.send("PATCH", budget, {"softLimit": 5})
    assert Alert.objects.get().ended_at


@pytest.mark.parametrize("pool", POOLS)
@pytest.mark.parametrize("label", [{}, {"userId": "*"}, {"model": "m", "refuseUnpriced": True}])
def test_a_tenants_key_is_shown_no_figure_of_a_shared_budget(api, commit, pool, label):
    put_in_cost_center("rnd", "acme", "globex")
    budget = add_budget(api, softLimit="7.77", hardLimit="77.77", **pool, **label)
    api.post(f"{budget}/top-ups", {"amount": "0.777"})
    names = {"userId": "u", "provider": "acme-ai", "model": "m"}
    reserve(api, "0.777", tenant="globex", **names)
    commit(call("a", 0, 777_770, tenant="globex", userId="u"))
    own = Api("ingest,read", "acme")
    refusals = [reserve(own, 1, **names), own.get("/api/budgets/check", **names)]
    assert [(reply.status_code, reply.body["used"], reply.body["hardLimit"]) for reply in refusals] == [
        (402, None, None)
    ] * 2
    assert refusals[0].body["detail"].endswith("has no room for $1.00.")
    as_text = own.get("/api/budgets/check", format="text", **names)
    lists = [own.get(path) for path in ("/api/budgets", "/api/alerts", "/api/budgets?tenant=acme")]
    assert [reply.body["results"] for reply in lists] == [[], [], []]
    assert [own.get(path).status_code for path in (budget, f"{budget}/top-ups")] == [404, 404]
    assert [reply.text for reply in (*refusals, as_text) if re.search(r"7\.|\.7|8\.", reply.text)] == []
    assert (Alert.objects.exists(), reserve(api, 1, **names).body["used"]) == (True, Decimal("77.777"))


def test_a_budget_that_becomes_shared_loses_its_top_ups_and_its_tenants_alerts(api):
    budget = add_budget(api, hardLimit=1)
    api.post(f"{budget}/top-ups", {"amount": 1})
    reserve(api, 5)
    changed = api.send("PATCH", budget, {"tenant": None, "shared": True}).body
    assert (changed["shared"], changed.get("topUp"), bool(Alert.objects.get().ended_at)) == (True, None, True)
    assert api.send("PATCH", budget, changed).body == changed
    assert Tenant.objects.count() == 1


@pytest.mark.django_db(transaction=True)
def test_only_the_reservations_under_a_shared_limit_wait_for_it(api, monkeypatch):
    store(*(call(tenant, tenant=tenant) for tenant in ("acme", "globex", "initech")))
    add_budget(api, tenant=None, shared=True, tag="team=a", hardLimit=1)
    has_the_lock, may_go_on, measure = threading.Event(), threading.Event(), Room.measure

    def measure_slowly_at_first(room, now):
        if not has_the_lock.is_set():
            has_the_lock.set()
            may_go_on.wait(60)
        measure(room, now)

    def reserve_in_a_thread(tenant):
        with closing(connection):
            return reserve(api, 1, tenant=tenant, tags={"team": "a"}).status_code

    monkeypatch.setattr(Room, "measure", measure_slowly_at_first)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(reserve_in_a_thread, "acme")
        assert has_the_lock.wait(60)
        second = pool.submit(reserve_in_a_thread, "globex")
        store(call("free", 0, 0, tags={"team": "a"}))
        other_team = reserve(api, 1, tenant="initech", tags={"team": "b"}).status_code
        meanwhile = (other_team, first.done(), second.done())
        may_go_on.set()
    assert (meanwhile, first.result(), second.result()) == ((201, False, False), 201, 402)
