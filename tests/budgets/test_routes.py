from decimal import Decimal

import pytest
from django.db import IntegrityError

from tests.budgets.helpers import add_budget
from tests.helpers import Api, call, store
from usage.models import Budget, Tenant

pytestmark = pytest.mark.usefixtures("clock", "priced")


def test_a_budget_is_added_read_changed_and_deleted_with_a_history(api):
    store(call("a"))
    budget = add_budget(api, softLimit="0.01", hardLimit="0.04")
    read = api.get(budget).body
    assert api.get("/api/budgets").body == {"results": [read], "next": None}
    assert read == {
        "id": Budget.objects.get().id,
        "tenant": "acme",
        "period": "day",
        "unit": "usd",
        "softLimit": Decimal("0.01"),
        "hardLimit": Decimal("0.04"),
        "refuseUnpriced": False,
        "used": Decimal("0.02"),
        "held": 0,
        "unpricedCalls": 0,
        # Half of it went in ten hours.
        "runsOutAt": "2026-11-02T20:00:00Z",
        "resetsAt": "2026-11-03T00:00:00Z",
        "shared": False,
        "costCenter": None,
        "startsOn": None,
        "enforced": False,
    }
    changed = {**read, "softLimit": None, "hardLimit": 10**15}
    assert api.send("PATCH", budget, changed).body == {**changed, "runsOutAt": None}
    assert [api.send("DELETE", budget).status_code for _ in range(2)] == [204, 404]
    history = Budget.history.order_by("history_id").values_list("history_type", "history_change_reason")
    assert list(history) == [(change, "API key test") for change in "+~-"]


def test_a_default_has_figures_only_when_read_for_a_tenant(api):
    store(call("a"))
    add_budget(api, tenant=None, hardLimit=1)
    assert [row["used"] for row in api.get("/api/budgets").body["results"]] == [None]
    assert [row["used"] for row in api.get("/api/budgets", tenant="acme").body["results"]] == [Decimal("0.02")]


def test_a_tenants_key_reads_only_the_budgets_that_apply_to_it_and_changes_none(api):
    theirs, default = add_budget(api, hardLimit=5), add_budget(api, tenant=None, hardLimit=1)
    own = Api("admin", tenant="globex")
    assert [(row["hardLimit"], row["used"]) for row in own.get("/api/budgets").body["results"]] == [(1, 0)]
    assert own.get(theirs).status_code == own.get("/api/budgets", tenant="acme").status_code == 404
    for key in (own, Api("read,ingest")):
        for method, path in (("POST", "/api/budgets"), ("PATCH", default), ("DELETE", default)):
            assert key.send(method, path, {"hardLimit": 9}).status_code == 403


@pytest.mark.parametrize(
    ("terms", "field"),
    [
        ({}, "hardLimit"),
        ({"hard_limit": 1}, "hard_limit"),
        ({"hardLimit": -1}, "hardLimit"),
        ({"hardLimit": "1e99"}, "hardLimit"),
        ({"hardLimit": True}, "hardLimit"),
        ({"hardLimit": "1.5", "unit": "tokens"}, "hardLimit"),
        ({"hardLimit": 1, "softLimit": 2}, "softLimit"),
        ({"hardLimit": 1, "period": "decade"}, "period"),
        ({"hardLimit": 1, "period": "month", "runId": "*"}, "period"),
        ({"hardLimit": 1, "period": "year", "startsOn": "2026-01-01"}, "startsOn"),
        ({"hardLimit": 1, "period": "total", "startsOn": "soon"}, "startsOn"),
        ({"hardLimit": 1, "shared": True}, "shared"),
        ({"hardLimit": 1, "shared": True, "tenant": None, "costCenter": "rnd"}, "shared"),
        ({"hardLimit": 1, "costCenter": "rnd"}, "costCenter"),
        ({"hardLimit": 1, "costCenter": "*", "tenant": None}, "costCenter"),
        ({"hardLimit": 1, "tag": "team"}, "tag"),
        ({"hardLimit": 1, "tag": "=search"}, "tag"),
        ({"hardLimit": 1, "tag": {"team": "search"}}, "tag"),
        ({"hardLimit": 1, "model": "m", "provider": "p"}, "model"),
        ({"hardLimit": 1, "userId": "u-1", "skillId": "triage"}, "skillId"),
        ({"hardLimit": 1, "unit": ["usd"]}, "unit"),
        ({"hardLimit": 1, "refuseUnpriced": "perhaps"}, "refuseUnpriced"),
        ({"hardLimit": 1, "tenant": "a/b"}, "tenant"),
        ({"hardLimit": 1, "tenant": " "}, "tenant"),
    ],
)
def test_a_bad_budget_names_the_field_and_stores_nothing(api, terms, field):
    reply = api.post("/api/budgets", {"tenant": "acme", **terms})
    assert (reply.status_code, reply.body["field"]) == (400, field)
    assert Budget.objects.count() == Tenant.objects.count() == 0


def test_an_id_too_large_to_exist_is_not_found(api):
    assert api.get(f"/api/budgets/{10**30}").status_code == 404


@pytest.mark.parametrize(
    "terms", [{"hard_limit": -1}, {"soft_limit": 2, "hard_limit": 1}, {"unit": "tokens", "soft_limit": "0.5"}]
)
def test_the_database_refuses_impossible_limits(terms):
    with pytest.raises(IntegrityError):
        Budget.objects.create(**terms)
