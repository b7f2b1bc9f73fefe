"""Checks that hold nothing, whether a budget is enforced, who is being refused, and deployments' names."""

from decimal import Decimal

import pytest

from tests.backfill.helpers import command
from tests.budgets.helpers import add_budget, reserve, statuses, used_and_held
from tests.helpers import Api, add_price, call, store
from tests.history.helpers import tables_holding
from usage.budgets.tasks import check_budgets
from usage.models import Alert, Ask, RefusedRequest, Tenant

pytestmark = pytest.mark.usefixtures("clock", "priced")


def check(api, **query):
    return api.get("/api/budgets/check", **{"tenant": "acme", **query})


def test_a_check_answers_as_a_reservation_would_and_holds_nothing(api):
    budget = add_budget(api, softLimit="0.02", hardLimit="0.04")
    answers = [check(api).body]
    for id in "ab":
        store(call(id))
        answers.append(check(api).body)
    assert answers[:2] == [{"state": "ok"}, {"state": "soft"}]
    assert answers[2] == reserve(api, estimatedTokens=1).body
    assert (check(api).status_code, used_and_held(api, budget)) == (402, ("0.04", "0"))
    assert "no-store" in check(api).headers["Cache-Control"]
    assert check(api, format="text").text == (
        "The daily USD budget of acme has no room left: $0.04 used and $0.00 held, of $0.04. "
        "It resets on 2026-11-03 at 00:00 UTC.\n"
    )


@pytest.mark.parametrize(
    ("terms", "query"),
    [
        ({"userId": "u"}, {"userId": "u"}),
        ({"skillId": "*"}, {"skillId": "s"}),
        ({"provider": "acme-ai"}, {"provider": "acme-ai"}),
        ({"model": "m"}, {"provider": "acme-ai", "model": "m"}),
        ({"tag": "team=*"}, {"tag:team": "a"}),
        ({"caseId": "c"}, {"caseId": "c"}),
        ({"runId": "*"}, {"runId": "r"}),
    ],
)
def test_a_check_takes_every_label(api, terms, query):
    add_budget(api, period="total", hardLimit=0, **terms)
    assert (check(api).status_code, check(api, **query).status_code) == (200, 402)


def test_a_check_takes_an_estimate_and_names_what_it_ignored(api):
    add_budget(api, hardLimit=1)
    assert [check(api, estimatedCostUsd=cost).status_code for cost in ("1", "1.01", "lots")] == [200, 402, 400]
    assert check(api, user="u").body["warnings"] == ["The parameter 'user' was ignored."]


def test_a_check_creates_no_tenant_and_still_finds_the_defaults_and_shared_budgets(api):
    add_budget(api, tenant=None, hardLimit=0, skillId="s")
    assert check(api, skillId="s").body["detail"].startswith("The daily USD budget of skill s in acme has no room")
    add_budget(api, tenant=None, shared=True, hardLimit=0)
    assert (check(api).status_code, Tenant.objects.count()) == (402, 0)


def test_a_users_key_checks_for_that_user_alone(api):
    add_budget(api, userId="*", hardLimit="0.02")
    store(call("a", userId="ann"))
    keys = [Api("ingest", "acme", user) for user in ("ann", "bob")]
    assert [check(key, userId="someone-else").status_code for key in keys] == [402, 200]
    assert check(keys[1], tenant="globex").status_code == 404


def enforced(api, budget):
    return api.get(budget).body["enforced"]


@pytest.mark.parametrize("ask", [check, lambda api, **labels: reserve(api, 9, **labels)], ids=["check", "refused"])
def test_a_budget_is_enforced_for_a_week_after_its_calls_asked_first(api, clock, ask):
    budgets = [add_budget(api, hardLimit=1, **terms) for terms in ({}, {"userId": "ann"}, {"userId": "bob"})]
    store(call("a", userId="ann"))
    assert [enforced(api, budget) for budget in budgets] == [False] * 3
    ask(api, userId="ann")
    clock("2026-11-09T09:00:00Z")
    assert [enforced(api, budget) for budget in budgets] == [True, True, False]
    clock("2026-11-09T11:00:00Z")
    assert [enforced(api, budget) for budget in budgets] == [False] * 3
    clock("2027-01-01T00:00:00Z")
    check_budgets()
    assert Ask.objects.count() == RefusedRequest.objects.count() == 0


def test_a_new_budget_is_enforced_where_its_calls_have_been_reserving(api):
    store(call("a", userId="ann", reservationId=reserve(api, 1).body["id"]))
    reserve(api, 1, userId="bob")
    budgets = [add_budget(api, hardLimit=9, userId=user) for user in ("ann", "bob", "eve")]
    assert [enforced(api, budget) for budget in budgets] == [True, True, False]


def test_a_default_is_enforced_for_the_tenants_that_ask(api):
    add_budget(api, tenant=None, hardLimit=1)
    reserve(api, 1), store(call("a", tenant="globex"))
    lists = [api.get("/api/budgets", tenant=tenant).body["results"] for tenant in ("acme", "globex")]
    assert [budget["enforced"] for [budget] in lists] == [True, False]


@pytest.mark.parametrize("asks", [True, False])
def test_the_alert_says_when_nothing_stops_the_calls(api, commit, asks):
    add_budget(api, hardLimit="0.01")
    if asks:
        check(api)
    commit(call("a"))
    assert ("Nothing stops these calls" in Alert.objects.get().message) != asks


def open_alerts():
    return list(Alert.objects.filter(ended_at=None).values_list("id", flat=True))


@pytest.mark.parametrize("terms", [{"userId": "*"}, {"userId": "u-1"}, {}, {"tenant": None, "shared": True}])
def test_the_alert_of_a_refusal_with_room_left_stays_open_until_the_request_would_fit(api, terms):
    budget = add_budget(api, hardLimit="0.2", **terms)
    store(call("a", 8000, 1000, userId="u-1"))
    assert reserve(api, "0.05", userId="u-1").body["used"] == Decimal("0.18")
    raised = open_alerts()
    add_price(input="10", output="101", start="2026-11-01")
    command("reprice", "--apply")
    if terms.get("userId") == "*":
        store(call("b", 0, 100_000, userId="u-2"))
        api.post(f"{budget}/top-ups", {"amount": 10, "userId": "u-2"})
    check_budgets()
    reserve(api, "0.05", userId="u-1")
    assert (open_alerts(), Alert.objects.filter(kind="budgetHard").count()) == (raised, 1)
    add_price(input="1", output="1", start="2026-11-02")
    command("reprice", "--apply")
    assert open_alerts() == []


def test_an_alert_stays_open_until_all_who_are_refused_are_topped_up(api):
    budget = add_budget(api, hardLimit=1, userId="*")
    left = []
    for user in "ab":
        reserve(api, 2, userId=user)
    for user in "ab":
        api.post(f"{budget}/top-ups", {"amount": 1, "userId": user})
        left.append(len(open_alerts()))
    assert left == [1, 0]


def test_a_user_is_listed_as_refused_until_a_request_is_admitted(api):
    budget = add_budget(api, hardLimit=1, userId="*")
    seen = []
    for cost in (2, "0.5", 2):
        reserve(api, cost, userId="a")
        assert check(api, userId="a").status_code == 200
        seen += [near.get("refusedAt") for near in api.get(budget).body["nearest"]]
    assert seen == ["2026-11-02T10:00:00Z", None, "2026-11-02T10:00:00Z"]


@pytest.mark.parametrize(
    ("user", "advice"),
    [("U-1", "The calls name the user u-1, and case matters."), ("u-9", "Check how the calls spell that user.")],
)
def test_a_top_up_for_a_name_that_no_call_has_is_warned_of(api, user, advice):
    budget = add_budget(api, hardLimit=1, userId="*")
    store(call("a", userId="u-1"))
    assert api.post(f"{budget}/top-ups", {"amount": 1, "userId": user}).body["warnings"] == [
        f"The user {user} in acme has used nothing of this budget. {advice}"
    ]
    assert "warnings" not in api.post(f"{budget}/top-ups", {"amount": 1, "userId": "u-1"}).body


def answered(id, model, at, **fields):
    response = {"model": model, "usage": {"prompt_tokens": 0, "completion_tokens": 0}}
    return call(id, model="prod-chat", response=response, calledAt=f"2026-11-02T{at}:00:00Z", **fields)


def test_a_deployments_name_is_priced_as_the_model_that_last_answered_under_it(api):
    add_price("n", input="1000", output="0")
    add_budget(api, model="n", hardLimit=2)
    request = {"provider": "acme-ai", "model": "prod-chat", "inputTokens": 1000, "maxOutputTokens": 0}
    assert reserve(api, **request).body["estimatedCostUsd"] is None
    store(answered("b", "n", "08"))
    store(answered("a", "m", "07"), answered("c", "m", "09", tenant="globex"))
    assert "taken for the model that last answered" in reserve(api, **request).body["warnings"][0]
    assert statuses(api, None, 2, **request) == [201, 402]
    others = [reserve(api, tenant=tenant, **request).body["estimatedCostUsd"] for tenant in ("globex", "new")]
    assert others == [Decimal("0.01")] * 2


def test_an_erased_user_leaves_no_trace_in_budgets(api):
    user = "ann@example.com"
    labels = {"userId": user, "caseId": f"{user}/chat", "tags": {"owner": user}}
    add_budget(api, userId="*", hardLimit=1), add_budget(api, period="total", caseId=f"{user}/chat", hardLimit=1)
    add_budget(api, tag="owner=*", hardLimit=1)
    held = reserve(api, "0.5", **labels).body["id"]
    store(call("a", calledAt="2026-10-01T00:00:00Z", status="aborted", usage=None, reservationId=held))
    reserve(api, "0.5", **labels), reserve(api, 5, **labels)
    command("prune", "--before", "2026-10-10", "--apply")
    assert {"usage_dailylabelestimate", "usage_refusedrequest", "usage_reservation"} < set(tables_holding(user))
    command("erase_user", user, "--apply")
    assert tables_holding(user) == []


def test_checks_refusals_top_ups_and_deployments_go_on_after_a_merge_and_a_prune(api):
    budget = add_budget(api, tenant=None, userId="*", period="total", hardLimit="0.04")
    for tenant in ("acme", "old"):
        store(call(f"{tenant}-1", tenant=tenant, userId="u", calledAt="2026-10-01T00:00:00Z"))
        store(answered(f"{tenant}-2", "m", "08", tenant=tenant))
        assert reserve(api, 1, tenant=tenant, userId="u").status_code == 402
    command("merge_tenants", "old", "acme", "--apply")
    command("prune", "--before", "2026-10-10", "--apply")

    [standing] = api.get("/api/budgets", tenant="acme").body["results"]
    assert (standing["enforced"], standing["used"], "refusedAt" in standing["nearest"][0]) == (
        True,
        Decimal("0.04"),
        True,
    )
    request = {"model": "prod-chat", "inputTokens": 1000, "maxOutputTokens": 0, "userId": "u", "tenant": "old"}
    for _ in range(2):
        assert check(api, tenant="old", userId="u").body["detail"].startswith("The total USD budget of user u in acme")
        api.post(f"{budget}/top-ups", {"amount": "0.01", "tenant": "old", "userId": "u"})
        assert (check(api, **request).status_code, statuses(api, None, 2, **request)) == (200, [201, 402])
