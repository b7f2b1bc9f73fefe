from decimal import Decimal

import pytest

from tests.budgets.helpers import add_budget, reserve, statuses, used_and_held
from tests.helpers import Api, call, store
from usage.budgets.periods import recent_periods
from usage.models import Alert, Budget, Call

pytestmark = pytest.mark.usefixtures("clock", "priced")


@pytest.mark.parametrize("field", ["userId", "skillId"])
def test_a_budget_for_each_gives_every_name_the_whole_limit_and_the_refusal_says_whose(api, field):
    budget = add_budget(api, hardLimit="0.1", **{field: "*"})
    store(call("a", **{field: "one"}), call("b"), call("c", tenant="globex", **{field: "two"}))
    assert statuses(api, "0.05", 2, **{field: "one"}) == [201, 402]
    assert statuses(api, "0.05", 3, **{field: "two"}) == [201, 201, 402]
    refusal = reserve(api, "0.05", **{field: "one"}).body
    assert (refusal[field], refusal["used"], refusal["held"]) == ("one", Decimal("0.02"), Decimal("0.05"))
    assert f"budget of {field.removesuffix('Id')} one in acme has no room" in refusal["detail"]
    assert [(near[field], near["used"] + near["held"]) for near in api.get(budget).body["nearest"]] == [
        ("two", Decimal("0.1")),
        ("one", Decimal("0.07")),
    ]
    assert reserve(api, 5).body["warnings"][0].startswith(f"It has no {field}")


def test_a_budget_for_one_user_leaves_the_others_alone(api):
    budget = add_budget(api, hardLimit="0.05", userId="one")
    store(call("a", userId="one"), call("b", userId="two"))
    assert [reserve(api, "0.04", userId=user).status_code for user in ("one", "two", None)] == [402, 201, 201]
    assert used_and_held(api, budget) == ("0.02", "0")


def test_a_reservation_must_fit_the_tenants_the_users_and_the_skills_budget(api):
    budgets = [add_budget(api, hardLimit=3), add_budget(api, hardLimit=2, skillId="s")]
    budgets.append(add_budget(api, hardLimit=1, userId="*"))
    tenants, skills, users = (api.get(budget).body["id"] for budget in budgets)
    asked = [("a", "s"), ("a", "t"), ("b", "s"), ("c", "s"), ("c", "t"), ("d", "t")]
    refused_by = [reserve(api, 1, userId=user, skillId=skill).body.get("budgetId") for user, skill in asked]
    assert refused_by == [None, users, None, skills, None, tenants]


def test_capping_a_user_keeps_the_tenant_under_the_defaults(api):
    add_budget(api, tenant=None, hardLimit=2)
    add_budget(api, tenant=None, hardLimit=1, userId="*")
    add_budget(api, hardLimit=5, userId="*")
    assert statuses(api, 1, 3, userId="a") == [201, 201, 402]
    assert statuses(api, 1, 2, userId="a", tenant="globex") == [201, 402]
    assert [row["hardLimit"] for row in api.get("/api/budgets", tenant="acme").body["results"]] == [2, 5]


def test_saving_a_budget_says_which_limits_it_lifts_and_which_still_bind(api):
    add_budget(api, tenant=None, hardLimit=10)
    add_budget(api, hardLimit=1, userId="*")
    monthly = api.post("/api/budgets", {"tenant": "acme", "period": "month", "hardLimit": 500}).body
    assert "default daily USD budget of $10.00 no longer covers it" in monthly["warnings"][0]
    generous = api.post("/api/budgets", {"tenant": "acme", "period": "day", "hardLimit": 9, "userId": "vip"}).body
    assert "for each user also applies to user vip" in generous["warnings"][0]


def test_a_week_runs_from_monday_across_the_end_of_a_month(api, clock, django_capture_on_commit_callbacks):
    clock("2026-12-02T10:00:00Z")
    budget = add_budget(api, period="week", hardLimit="0.02")
    with django_capture_on_commit_callbacks(execute=True):
        store(call("sunday", calledAt="2026-11-29T23:59:59Z"), call("monday", calledAt="2026-11-30T00:00:00Z"))
    assert (used_and_held(api, budget), api.get(budget).body["resetsAt"]) == (("0.02", "0"), "2026-12-07T00:00:00Z")
    assert "hard limit of its weekly USD budget" in Alert.objects.get().message
    clock("2026-12-07T00:00:00Z")
    assert used_and_held(api, budget) == ("0", "0")


def test_a_hundred_users_at_their_limits_raise_one_alert_a_limit(api, django_capture_on_commit_callbacks):
    add_budget(api, softLimit="0.01", hardLimit="0.02", userId="*")
    with django_capture_on_commit_callbacks(execute=True):
        store(*(call(f"c{number}", userId=f"u-{number}") for number in range(100)))
    assert [reserve(api, 1, userId=f"u-{number}").status_code for number in range(5)] == [402] * 5
    assert sorted(Alert.objects.values_list("kind", flat=True)) == ["budgetHard", "budgetSoft"]
    assert all(alert.message.startswith("User u-") for alert in Alert.objects.all())


def test_users_who_are_refused_with_room_left_do_not_silence_one_who_reaches_the_limit(
    api, django_capture_on_commit_callbacks
):
    budget = add_budget(api, hardLimit="0.02", userId="*")
    assert [reserve(api, 1, userId=user).status_code for user in "ab"] == [402, 402]
    with django_capture_on_commit_callbacks(execute=True):
        store(call("a", userId="c"))
    assert [alert.message[:18] for alert in Alert.objects.order_by("id")] == [
        "User a in acme was",
        "User c in acme has",
    ]
    api.send("DELETE", budget)
    assert not Alert.objects.filter(ended_at=None).exists()


def test_a_call_counts_for_the_user_and_skill_of_its_reservation_unless_it_names_its_own(api):
    budget = add_budget(api, hardLimit="0.03", userId="a")
    record = call("a", reservationId=reserve(api, "0.02", userId="a", skillId="s").body["id"], skillId="own")
    store(record)
    store(record | {"phase": "corrected"})
    assert Call.objects.values_list("user_id", "skill_id").get() == ("a", "own")
    assert (used_and_held(api, budget), reserve(api, "0.02", userId="a").status_code) == (("0.02", "0"), 402)


def test_a_default_does_not_show_the_figures_of_a_tenant_that_caps_a_user(api):
    add_budget(api, tenant=None, hardLimit=1)
    add_budget(api, hardLimit=1, userId="a")
    store(call("a", userId="a"))
    assert [budget["used"] for budget in api.get("/api/budgets").body["results"]] == [None, Decimal("0.02")]


def test_a_budgets_periods_include_the_estimates_that_it_kept(api):
    add_budget(api, hardLimit=1, userId="a")
    for user in "ab":
        held = reserve(api, "0.5", userId=user).body["id"]
        store(call(f"{user}-cut", reservationId=held, status="aborted") | {"usage": None}, call(user, userId=user))
    assert [(used, unpriced) for _, used, unpriced in recent_periods(Budget.objects.get())] == [(Decimal("0.52"), 1)]


def test_a_top_up_raises_both_limits_until_the_period_ends(api, clock):
    budget = add_budget(api, softLimit="0.5", hardLimit=1)
    assert statuses(api, 1, 2, ttlSeconds=10**5) == [201, 402]
    added = api.post(f"{budget}/top-ups", {"amount": "1.5"})
    assert (added.status_code, added.body["expiresAt"]) == (201, "2026-11-03T00:00:00Z")
    assert not Alert.objects.filter(acknowledged_at=None).exists()
    assert [reserve(api, cost).body.get("state") for cost in ("0.9", "0.6", "0.01")] == ["ok", "soft", None]
    assert reserve(api, 1).body["hardLimit"] == Decimal("2.5")
    assert (api.get(budget).body["hardLimit"], api.get(budget).body["topUp"]) == (1, Decimal("1.5"))
    assert api.get(f"{budget}/top-ups").body["results"] == [added.body]
    clock("2026-11-03T00:00:00Z")
    assert reserve(api, "0.01").body["hardLimit"] == 1


def test_a_top_up_of_a_default_or_of_a_budget_for_each_reaches_only_whom_it_names(api):
    budget = add_budget(api, tenant=None, hardLimit=1, userId="*")
    store(call("a"))
    assert api.post(f"{budget}/top-ups", {"amount": 1, "tenant": "acme", "userId": "a"}).status_code == 201
    asked = [("acme", "a"), ("acme", "b"), ("globex", "a")]
    assert [reserve(api, 2, tenant=tenant, userId=user).status_code for tenant, user in asked] == [201, 402, 402]
    own = Api("admin", tenant="globex")
    assert own.get(f"{budget}/top-ups").body["results"] == []
    assert own.post(f"{budget}/top-ups", {"amount": 1, "tenant": "globex"}).status_code == 403


@pytest.mark.parametrize(
    ("terms", "body", "field"),
    [
        ({}, {}, "amount"),
        ({}, {"amount": 0}, "amount"),
        ({}, {"amount": -1}, "amount"),
        ({}, {"amount": 1, "amout": 2}, "amout"),
        ({}, {"amount": 1, "userId": "a"}, "userId"),
        ({}, {"amount": 1, "tenant": "globex"}, "tenant"),
        ({"tenant": None}, {"amount": 1}, "tenant"),
        ({"unit": "tokens"}, {"amount": "0.5"}, "amount"),
    ],
)
def test_a_bad_top_up_names_the_field(api, terms, body, field):
    reply = api.post(f"{add_budget(api, hardLimit=1, **terms)}/top-ups", body)
    assert (reply.status_code, reply.body["field"]) == (400, field)
