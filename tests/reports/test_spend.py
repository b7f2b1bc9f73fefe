"""The summary, runs, cases and the spend report."""

import csv
from datetime import timedelta
from decimal import Decimal
from io import StringIO

import pytest
from django.core.management import CommandError, call_command
from django.utils import timezone

from tests.helpers import add_price, call, exact, store
from usage.formatting import dollars

pytestmark = pytest.mark.django_db

ROOT = "/api/workspaces/acme/token-usage/"
DAYS = {"from": "2026-11-01", "to": "2026-11-04"}


@pytest.fixture(autouse=True)
def ledger():
    add_price("m", input="1", output="2")
    add_price("big", "big-ai", input="10", output="50")
    big = {"model": "big", "provider": "big-ai"}
    triage = {"skillId": "triage", "caseId": "c/1", "userId": "u"}
    store(
        call("a", 1000, 0, runId="r1", phase="classify", calledAt="2026-11-02T23:59:59Z", **triage),  # $0.001
        call("b", 1000, 100, runId="r1", stepName="write", calledAt="2026-11-03T00:00:01Z", **triage, **big),  # $0.015
        call("c", 3000, 0, runId="r2", calledAt="2026-11-04T23:59:59Z", skillId="triage", caseId="c2"),  # $0.003
        call("d", 500, 50, model="unknown", calledAt="2026-11-01T00:00:00Z"),
        call("e", 7000, 0, runId="r1", skillId="=cmd()", calledAt="2026-11-03T09:00:00Z"),  # $0.007
        call("later", 9000, 0, calledAt="2026-11-05T00:00:00Z", **triage),  # $0.009
        call("another tenant's", 20_000, 0, tenant="globex", runId="r1", **triage),  # $0.02
    )


def test_the_summary_counts_runs_by_their_first_call_and_money_by_each_calls_day(api):
    reply = api.get(ROOT + "summary", **DAYS).body

    assert (reply["calls"], reply["unpricedCalls"], reply["totalTokens"]) == (5, 1, 12_650)
    assert reply["totalCostUsd"] == Decimal("0.026")
    assert reply["bySkill"][0] == {
        "skillId": "triage",
        "runs": 2,
        "calls": 3,
        "unpricedCalls": 0,
        "totalTokens": 5100,
        "avgInputTokens": 2500,
        "avgOutputTokens": 50,
        "totalCostUsd": Decimal("0.019"),
        "costPerRun": Decimal("0.0095"),
        "costPerPricedRun": Decimal("0.0095"),
        "trend": "increasing",
    }
    assert [skill["skillId"] for skill in reply["bySkill"]] == ["triage", "=cmd()", None]
    assert {tier: share["tokens"] for tier, share in reply["byTier"].items()} == {
        "premium": 1100,
        "economy": 11_000,
        "(none)": 550,
    }


@pytest.mark.parametrize("name", ["byProvider", "byPhase", "byModel", "byTier"])
def test_every_breakdown_adds_up(api, name):
    shares = api.get(ROOT + "summary", **DAYS).body[name].values()
    assert (sum(s["costUsd"] for s in shares), sum(s["tokens"] for s in shares)) == (Decimal("0.026"), 12_650)


@pytest.mark.parametrize(
    ("tokens", "trend"), [(1101, "increasing"), (1100, "stable"), (900, "stable"), (899, "decreasing")]
)
def test_a_trend_is_a_change_in_cost_per_run_beyond_a_tenth(api, tokens, trend):
    store(
        call("early", 1000, 0, tenant="t", calledAt="2026-11-02"),
        *(call(f"late-{n}", tokens, 0, tenant="t", calledAt="2026-11-03") for n in range(3)),
    )
    assert api.get("/api/workspaces/t/token-usage/summary", **DAYS).body["bySkill"][0]["trend"] == trend


def test_the_default_period_is_today_and_the_29_days_before(api):
    store(*(call(f"n{age}", tenant="t", calledAt=timezone.now() - timedelta(days=age)) for age in (-1, 0, 29, 30)))
    reply = api.get("/api/workspaces/t/token-usage/summary").body
    assert (reply["period"], reply["calls"]) == ("30d", 2)


@pytest.mark.parametrize(
    ("query", "field"),
    [
        ({"period": "1y"}, "period"),
        ({"from": "2026-13-01"}, "from"),
        ({"to": "0001-01-01"}, "to"),
        (DAYS | {"to": "2026-01-01"}, "from"),
    ],
)
def test_a_bad_period_is_named(api, query, field):
    response = api.get(ROOT + "summary", **query)
    assert (response.status_code, response.body["field"]) == (400, field)


def test_a_run_id_that_spans_skills_is_listed_in_each_and_whole_on_its_own(api):
    listed = [(run["runId"], run["skillId"]) for run in api.get(ROOT + "runs", **DAYS).body["results"]]
    assert listed == [("r2", "triage"), ("r1", "=cmd()"), ("r1", "triage"), ("call:api:d", None)]

    usage = api.get(ROOT + "runs/r1").body["tokenUsage"]
    assert (usage["totalTokens"], usage["estimatedCostUsd"]) == (9100, Decimal("0.023"))
    assert usage["byPhase"]["classify"]["costUsd"] == Decimal("0.001")
    assert api.get(ROOT + "runs/r3").status_code == 404


def test_cases_are_paged_dearest_first_and_one_case_covers_its_whole_life(api):
    found, page = [], {"next": f"{ROOT}cases?from=2026-11-01&to=2026-11-04&limit=1"}
    while page["next"]:
        page = api.get(page["next"]).body
        found += [(case["caseId"], case["userId"], case["totalCostUsd"]) for case in page["results"]]
    assert found == [("c/1", "u", Decimal("0.016")), (None, None, Decimal("0.007")), ("c2", None, Decimal("0.003"))]

    case = api.get(ROOT + "cases/c/1").body
    assert (case["calls"], case["totalCostUsd"]) == (3, Decimal("0.025"))
    assert case["byStep"]["write"]["costUsd"] == Decimal("0.015")


def test_spend_groups_by_any_dimensions(api):
    reply = api.get("/api/reports/spend", groupBy="month,tenant,tier", **DAYS).body

    assert [(row["month"], row["tenant"], row["tier"], row["costUsd"]) for row in reply["rows"]] == [
        ("2026-11", "globex", "economy", Decimal("0.02")),
        ("2026-11", "acme", "premium", Decimal("0.015")),
        ("2026-11", "acme", "economy", Decimal("0.011")),
        ("2026-11", "acme", None, 0),
    ]
    assert (reply["totals"]["costUsd"], reply["totals"]["unpricedCalls"]) == (Decimal("0.046"), 1)
    assert api.get("/api/reports/spend", groupBy="colour").body["field"] == "groupBy"


def test_a_name_in_the_csv_is_not_a_formula(api):
    response = api.get("/api/reports/spend", groupBy="skillId", tenant="acme", format="csv", **DAYS)
    rows = [(row["skillId"], row["costUsd"]) for row in csv.DictReader(StringIO(response.content.decode()))]
    assert rows == [("triage", "0.019"), ("'=cmd()", "0.007"), ("", "0")]


def test_the_report_command_prints_a_table_or_the_same_json(api):
    arguments = ["report", "--tenant", "acme", "--from", DAYS["from"], "--to", DAYS["to"]]
    table, as_json = StringIO(), StringIO()
    call_command(*arguments, stdout=table)
    call_command(*arguments, "--json", stdout=as_json)

    assert table.getvalue().splitlines()[-1].split() == ["Total", "5", "1", "12,500", "150", "$0.026"]
    assert exact(as_json.getvalue()) == api.get("/api/reports/spend", groupBy="model", tenant="acme", **DAYS).body
    with pytest.raises(CommandError, match="no tenant 'nobody'"):
        call_command("report", "--tenant", "nobody")


def test_the_report_command_names_its_days_unless_they_were_given(time_machine):
    time_machine.move_to(f"{DAYS['to']}T12:00:00Z")
    unasked, asked = StringIO(), StringIO()
    call_command("report", stdout=StringIO(), stderr=unasked)
    call_command("report", "--from", DAYS["from"], stdout=StringIO(), stderr=asked)
    assert f" to {DAYS['to']}. --from and --to choose other days." in unasked.getvalue()
    assert "other days" not in asked.getvalue()


@pytest.mark.parametrize(
    ("amount", "text"),
    [
        ("0.00003345", "$0.000033"),
        ("12480.545", "$12,480.55"),
        ("0", "$0.00"),
        ("-0.0425", "-$0.043"),
        ("0.5", "$0.50"),
    ],
)
def test_money_is_readable_at_both_ends(amount, text):
    assert dollars(Decimal(amount)) == text
