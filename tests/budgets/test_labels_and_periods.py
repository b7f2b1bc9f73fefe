"""Budgets for a provider, model, tag, case or run, and for a quarter, a year or all time."""

from decimal import Decimal

import pytest

from tests.backfill.helpers import command
from tests.budgets.helpers import add_budget, reserve, statuses, used_and_held
from tests.helpers import add_price, assert_ledger_agrees, call, store
from usage.models import Alert, Call, MonthlySpend

pytestmark = pytest.mark.usefixtures("clock", "priced")

# A budget's field and name, the same for each, and the fields of calls that it covers and does not.
LABELS = [
    ("provider", "acme-ai", "*", {"provider": "acme-ai"}, {"provider": "other-ai"}),
    ("model", "m", "*", {"provider": "acme-ai", "model": "m"}, {"provider": "acme-ai", "model": "n"}),
    ("tag", "team=a", "team=*", {"tags": {"team": "a", "env": "x"}}, {"tags": {"team": "b", "env": "a"}}),
    ("caseId", "one", "*", {"caseId": "one"}, {"caseId": "two"}),
    ("runId", "one", "*", {"runId": "one"}, {"runId": "two"}),
]
each_label = pytest.mark.parametrize(("field", "name", "each", "covered", "other"), LABELS, ids=[x[0] for x in LABELS])


@each_label
def test_a_label_limits_only_its_own_calls_and_the_refusal_says_which(api, field, name, each, covered, other):
    budget = add_budget(api, period="total", hardLimit="0.05", **{field: name})
    store(call("a", **covered), call("b", **other))
    assert (statuses(api, "0.03", 2, **covered), statuses(api, 1, 2, **other)) == ([201, 402], [201, 201])
    refusal = reserve(api, 1, **covered).body
    assert (refusal[field], refusal["resetsAt"], used_and_held(api, budget)) == (name, None, ("0.02", "0.03"))
    assert api.get(budget).body[field] == name


@each_label
def test_each_name_gets_the_whole_limit_and_can_be_topped_up_alone(api, field, name, each, covered, other):
    budget = add_budget(api, period="total", hardLimit=1, **{field: each})
    assert statuses(api, 1, 2, **covered) == statuses(api, 1, 2, **other) == [201, 402]
    added = api.post(f"{budget}/top-ups", {"amount": 1, field: name}).body
    assert (added[field], added["expiresAt"], added.get("warnings")) == (name, None, None)
    assert (statuses(api, 1, 2, **covered), statuses(api, 1, 1, **other)) == ([201, 402], [402])
    assert reserve(api, 9).body["warnings"][0].startswith(f"It has no {field}")


@each_label
def test_a_call_of_unknown_cost_keeps_its_estimate_under_every_label(api, field, name, each, covered, other):
    budget = add_budget(api, period="total", hardLimit=1, **{field: name})
    for id, labels in enumerate([covered, other]):
        held = reserve(api, "0.4", **labels).body["id"]
        store(call(str(id), status="aborted", usage=None, reservationId=held, **labels))
    assert used_and_held(api, budget) == ("0.4", "0")
    store(call("0", **covered))
    assert used_and_held(api, budget) == ("0.02", "0")
    assert_ledger_agrees()


@each_label
def test_spend_alerts_under_every_label(api, commit, field, name, each, covered, other):
    add_budget(api, period="total", softLimit="0.03", **{field: each})
    commit(call("a", **covered), call("b", **other))
    before = Alert.objects.filter(kind="budgetSoft").count()
    commit(call("c", **covered))
    assert (before, f" {name} in acme has reached" in Alert.objects.get(kind="budgetSoft").message) == (0, True)


def test_a_call_takes_the_case_run_and_tags_of_its_reservation_where_it_has_none(api):
    held = reserve(api, 1, caseId="c", runId="r", tags={"team": "a=b", "env": "test"}).body["id"]
    record = call("a", reservationId=held, tags={"env": "prod"})
    for sent in (record, record, record | {"phase": "corrected"}):
        store(sent)
        assert Call.objects.values_list("case_id", "run_id", "tags").get() == ("c", "r", {"env": "prod", "team": "a=b"})
    assert_ledger_agrees()


def test_a_call_that_names_no_run_is_under_no_runs_budget(api, commit):
    budget = api.post("/api/budgets", {"tenant": "acme", "runId": "*", "softLimit": "0.01"}).body
    commit(call("a"))
    assert (budget["period"], api.get(f"/api/budgets/{budget['id']}").body["nearest"]) == ("total", [])
    assert not Alert.objects.exists()


@pytest.mark.parametrize("written", ["claude-haiku-4-5", "claude-haiku-4-5-20251001", "Claude-Haiku-4-5"])
def test_a_models_budget_covers_all_its_names_and_sellers(api, catalogue, written):
    budget = add_budget(api, model=written, hardLimit=5)
    names = [
        ("anthropic", "claude-haiku-4-5"),
        ("anthropic", "claude-haiku-4-5-20251001"),
        ("aws", "global.anthropic.claude-haiku-4-5-20251001-v1:0"),
    ]
    store(*(call(model, 10**6, 0, provider=provider, model=model) for provider, model in names))
    store(call("other", 10**6, 0, provider="anthropic", model="claude-sonnet-4-5"))
    asked = [reserve(api, 1, provider=provider, model=model).status_code for provider, model in reversed(names)]
    assert (asked, used_and_held(api, budget)) == ([201, 201, 402], ("3", "2"))


def test_a_providers_budget_covers_a_request_that_names_only_the_model(api, catalogue):
    add_budget(api, provider="Anthropic", hardLimit=1)
    assert [reserve(api, 2, model=model).status_code for model in ("claude-haiku-4-5", "gpt-4o")] == [402, 201]
    assert reserve(api, 2).body["warnings"] == [
        "It has no provider, so the daily USD budget for provider Anthropic was not applied."
    ]


@pytest.mark.parametrize(
    ("terms", "warning"),
    [
        ({"model": "Opus"}, "No price and no call knows the model Opus, so this budget covers nothing yet."),
        ({"userId": "U-1"}, "Calls name the user u-1. Case matters, so this budget does not cover those."),
        ({"tag": "team=A"}, "Calls name the tag team=a. Case matters, so this budget does not cover those."),
        ({"userId": "newcomer"}, None),
    ],
)
def test_a_budget_for_a_name_that_looks_wrong_is_warned_of(api, terms, warning):
    store(call("a", userId="u-1", tags={"team": "a"}))
    reply = api.post("/api/budgets", {"tenant": "acme", "hardLimit": 1, **terms})
    assert reply.body.get("warnings") == (warning and [warning])


def test_a_tenants_budget_for_a_model_lifts_only_the_default_for_that_model(api):
    add_price("n", input="1", output="1")
    for model in "mn":
        add_budget(api, tenant=None, model=model, hardLimit=1)
    add_budget(api, model="m", hardLimit=5)
    assert [reserve(api, 2, provider="acme-ai", model=model).status_code for model in "mn"] == [201, 402]


@pytest.mark.parametrize(
    ("now", "period", "resets"),
    [
        ("2026-03-31T23:59:59Z", "quarter", "2026-04-01"),
        ("2026-07-01T00:00:00Z", "quarter", "2026-10-01"),
        ("2026-12-31T12:00:00Z", "quarter", "2027-01-01"),
        ("2028-02-29T12:00:00Z", "year", "2029-01-01"),
    ],
)
def test_a_quarter_and_a_year_reset_with_the_calendar(api, clock, now, period, resets):
    clock(now)
    budget = add_budget(api, period=period, hardLimit=1)
    store(call("a", calledAt=now))
    assert (api.get(budget).body["resetsAt"], used_and_held(api, budget)) == (f"{resets}T00:00:00Z", ("0.02", "0"))
    clock(f"{resets}T00:00:00Z")
    assert used_and_held(api, budget) == ("0", "0")


def test_a_total_with_top_ups_is_a_prepaid_balance(api, clock):
    budget = add_budget(api, period="total", startsOn="2026-11-02", hardLimit=0)
    store(call("before", calledAt="2026-11-01T23:59:59Z"), call("a"))
    for _ in range(2):
        api.post(f"{budget}/top-ups", {"amount": "0.51"})
    clock("2028-01-01T00:00:00Z")
    assert statuses(api, "0.5", 3) == [201, 201, 402]
    assert (api.get(budget).body["topUp"], api.get(budget).body["resetsAt"]) == (Decimal("1.02"), None)
    api.send("PATCH", budget, {"period": "month", "startsOn": None})
    assert "topUp" not in api.get(budget).body


def test_a_total_refuses_nobody_before_its_first_day(api, clock):
    budget = add_budget(api, period="total", startsOn="2026-11-03", hardLimit=0)
    assert (reserve(api, 1).status_code, used_and_held(api, budget)) == (201, ("0", "0"))
    clock("2026-11-03T00:00:00Z")
    assert reserve(api, 1).status_code == 402


def test_of_several_full_budgets_the_refusal_names_the_one_that_never_resets(api):
    add_budget(api, period="total", hardLimit=1), add_budget(api, period="year", hardLimit=0)
    assert reserve(api, 2).body["period"] == "total"


def test_pruning_keeps_every_total_but_a_cases_and_a_runs(api):
    labels = {"userId": "u", "skillId": "s", "caseId": "c", "runId": "r", "tags": {"team": "a"}}
    store(
        call("old", calledAt="2026-10-05T00:00:00Z", **labels), call("new", calledAt="2026-10-20T00:00:00Z", **labels)
    )
    chosen = [{}, {"userId": "u"}, {"skillId": "s"}, {"model": "m"}, {"tag": "team=a"}, {"caseId": "c"}, {"runId": "r"}]
    budgets = [add_budget(api, period="total", hardLimit=1, **terms) for terms in chosen]
    command("prune", "--before", "2026-10-10", "--apply")
    assert [used_and_held(api, budget)[0] for budget in budgets] == ["0.04"] * 5 + ["0.02"] * 2
    MonthlySpend.objects.update(cost_usd=9)
    assert [each["table"] for each in command("verify_ledger", "--repair")["differences"]] == ["monthlySpend"]
    assert used_and_held(api, budgets[0]) == ("0.04", "0")
