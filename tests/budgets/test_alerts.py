import pytest

from backfill import jobs
from backfill.operations import REPRICE
from backfill.scope import CallScope
from backfill.worker import run_to_end
from tests.budgets.helpers import add_budget, reserve
from tests.helpers import Api, call, store
from usage.alerts.raising import raise_alert
from usage.budgets import alerting
from usage.budgets.tasks import check_budgets
from usage.models import Alert, Call, Price

pytestmark = pytest.mark.usefixtures("clock", "priced")


def kinds():
    return list(Alert.objects.order_by("id").values_list("kind", flat=True))


def test_spend_raises_each_alert_once_a_period(api, commit, clock):
    budget = add_budget(api, softLimit="0.04", hardLimit="0.08")
    seen = []
    for id in "abcde":
        commit(call(id))
        seen.append(len(kinds()))
    assert seen == [0, 1, 1, 2, 2]
    reserve(api, 1), check_budgets()
    hard, soft = api.get("/api/alerts").body["results"]
    assert (hard["kind"], hard["severity"], soft["severity"]) == ("budgetHard", "critical", "warning")
    assert (soft["tenant"], soft["createdAt"]) == ("acme", "2026-11-02T10:00:00Z")
    assert soft["link"] == f"http://127.0.0.1:8000/admin/usage/budget/{api.get(budget).body['id']}/change/"
    assert soft["message"] == (
        "acme has reached the soft limit of its daily USD budget, $0.04: $0.04 used and $0.00 reserved. "
        "It resets on 2026-11-03 at 00:00 UTC."
    )
    clock("2026-11-03T10:00:00Z")
    commit(call("f", 4000, calledAt="2026-11-03T09:00:00Z"))
    assert kinds() == ["budgetSoft", "budgetHard", "budgetSoft"]


def test_reservations_raise_them_too_for_each_tenant_of_a_default(api):
    add_budget(api, tenant=None, softLimit="0.5", hardLimit=1)
    for tenant in ("acme", "globex"):
        assert [reserve(api, "0.3", tenant=tenant).status_code for _ in range(5)] == [201, 201, 201, 402, 402]
    assert kinds() == ["budgetSoft", "budgetHard"] * 2


def test_a_limit_that_is_raised_and_reached_again_alerts_again(api):
    budget = add_budget(api, hardLimit=1)
    reserve(api, 5)
    api.send("PATCH", budget, {"hardLimit": 2})
    reserve(api, 5)
    assert kinds() == ["budgetHard"] * 2


def test_the_schedule_notices_a_limit_lowered_below_the_spend(api):
    store(call("a"))
    add_budget(api, softLimit="0.01")
    add_budget(api, tenant="idle", softLimit=0, hardLimit=0)
    check_budgets()
    assert kinds() == ["budgetSoft"]


def test_old_history_raises_none(api, commit):
    add_budget(api, hardLimit="0.01")
    commit(call("a", calledAt="2026-11-01T10:00:00Z"), call("b", calledAt="2025-11-02T10:00:00Z"))
    check_budgets()
    assert kinds() == []


def test_a_failure_to_alert_does_not_fail_ingest(commit, monkeypatch, caplog):
    monkeypatch.setattr(alerting, "alert_on_spend", lambda *spend: 1 / 0)
    commit(call("a"))
    assert (Call.objects.count(), "division by zero" in caplog.text) == (1, True)


def test_alerts_are_filtered_and_a_tenants_key_sees_only_its_own(api):
    def tenants(key, **query):
        return [alert["tenant"] for alert in key.get("/api/alerts", **query).body["results"]]

    add_budget(api, tenant=None, hardLimit=0)
    reserve(api, 1), reserve(api, 1, tenant="globex")
    raise_alert("syncFailing", "warning", None, "It fails.", cause="today")
    own = Api("read", tenant="globex")
    assert tenants(api) == tenants(api, acknowledged="false") == [None, "globex", "acme"]
    assert tenants(api, tenant="globex") == tenants(own) == ["globex"]
    assert tenants(api, kind="syncFailing") == tenants(api, severity="warning") == [None]
    assert tenants(api, tenant="unknown") == tenants(api, acknowledged="true") == []
    assert own.get("/api/alerts", tenant="acme").status_code == 404
    assert api.get("/api/alerts", kind="other").body["field"] == "kind"


def open_kinds():
    return sorted(Alert.objects.filter(acknowledged_at=None).values_list("kind", flat=True))


@pytest.mark.parametrize("terms", [{}, {"userId": "*"}])
def test_alerts_of_a_wrong_price_end_with_its_repricing_and_real_spend_raises_both_again(api, commit, terms):
    add_budget(api, softLimit="0.01", hardLimit="0.02", **terms)
    commit(call("a", userId="u"))
    Price.objects.update(input=1, output=1)
    run_to_end(jobs.start(REPRICE, CallScope.parse(None), "test", dry_run=False))
    assert (len(kinds()), open_kinds()) == (2, [])
    commit(call("b", 30_000, userId="u"))
    assert open_kinds() == ["budgetHard", "budgetSoft"]


def test_a_refused_or_released_reservation_does_not_silence_real_spend(api, commit):
    add_budget(api, softLimit="0.01", hardLimit="0.02")
    reserve(api, 500)
    for _ in range(3):
        api.send("DELETE", f"/api/reservations/{reserve(api, '0.015').body['id']}")
    assert kinds() == ["budgetHard", "budgetSoft"]
    commit(call("a"))
    assert kinds() == ["budgetHard", "budgetSoft", "budgetSoft", "budgetHard"]


def test_a_hold_that_becomes_spend_is_told_once(api, commit):
    add_budget(api, softLimit="0.01", hardLimit="0.02")
    held = reserve(api, "0.02").body["id"]
    reserve(api, "0.02")
    commit(call("a", reservationId=held))
    reserve(api, "0.02")
    assert kinds() == ["budgetSoft", "budgetHard"]


def test_a_tenant_that_escapes_a_budget_by_its_case_is_warned_each_time_and_alerted_once(api):
    add_budget(api, hardLimit=1)
    for id in "ab":
        [warning] = api.post("/api/calls", call(id, tenant="Acme")).body["warnings"]
        assert "Acme differs from acme only by case" in warning
    assert reserve(api, 5, tenant="Acme").body["warnings"] == [warning]
    assert (kinds(), api.post("/api/calls", call("c")).body["warnings"]) == (["similarTenant"], [])


def test_a_tenants_key_is_not_told_of_a_tenant_with_a_similar_name(api):
    add_budget(api, hardLimit=1)
    bound = Api("ingest,read", "Acme")
    assert bound.post("/api/calls", call("a", tenant="Acme")).body["warnings"] == []
    assert reserve(bound, 5, tenant="Acme").body["warnings"] == []
    assert bound.get("/api/alerts").body["results"] == []
    listed = {slug: api.get("/api/alerts", teamId=slug).body["results"] for slug in ("Acme", "acme")}
    assert ([alert["kind"] for alert in listed["Acme"]], listed["acme"]) == (["similarTenant"], [])
