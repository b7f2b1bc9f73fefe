"""Filters, limits and orders, and what a reply says of a parameter that it did not use."""

import csv
import json
from datetime import timedelta
from decimal import Decimal
from io import StringIO

import pytest
from django.core.management import CommandError, call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from tests.helpers import Api, add_price, call, store

pytestmark = pytest.mark.django_db

SPEND, ROOT = "/api/reports/spend", "/api/workspaces/acme/token-usage/"


def spend(id, cents, age=0, **fields):
    return call(id, cents * 10, 0, calledAt=timezone.now() - timedelta(days=age), **fields)


def ids(reply):
    return sorted(each["id"] for each in reply.body["results"])


@pytest.fixture(autouse=True)
def ledger():
    add_price(input="1000")
    store(
        spend("a", 300, userId="u-1", tags={"env": "prod"}, stepName="draft"),
        spend("b", 200, userId="=u-2", tags={"env": "test"}),
        spend("c", 100, 10, stepName="draft"),
        spend("theirs", 5000, tenant="globex", userId="u-1"),
    )


@pytest.mark.parametrize("name", ["tenant", "teamId", "workspaceId"])
def test_a_tenant_is_obeyed_under_each_of_its_names(api, name):
    reply = api.get(SPEND, **{name: "acme"}).body
    assert (reply["totals"]["costUsd"], reply["warnings"]) == (6, [])
    assert ids(api.get("/api/calls", **{name: "globex"})) == ["theirs"]
    bound = Api("read", "acme")
    assert {bound.get(route, **{name: "globex"}).status_code for route in (SPEND, "/api/calls")} == {404}


def test_the_list_of_calls_obeys_a_period(api):
    assert ids(api.get("/api/calls", period="7d", tenant="acme")) == ["a", "b"]


@pytest.mark.parametrize("route", [SPEND, "/api/calls", "/api/budgets", ROOT + "summary", ROOT + "anomalies"])
def test_an_ignored_parameter_is_named(api, route):
    warnings = api.get(route, timezone="Europe/Paris").body["warnings"]
    assert warnings == ["The parameter 'timezone' was ignored. Days are UTC."]


def test_a_filter_that_is_given_twice_says_which_value_counted(api):
    [warning] = api.get(SPEND, userId=["u-1", "=u-2"]).body["warnings"]
    assert "'userId' has several values" in warning


@pytest.mark.parametrize("name", ["userId", "tenant", "tag:env"])
def test_an_empty_filter_is_named(api, name):
    for route in (SPEND, "/api/calls"):
        assert api.get(route, **{name: ""}).body["warnings"] == [f"The parameter '{name}' is empty, and was ignored."]


def test_a_csv_has_the_rest_as_its_last_row_and_its_warnings_in_a_header(api):
    reply = api.get(SPEND, tenant="acme", groupBy="userId,tag:env", limit=2, format="csv", tz="x")
    rows = [(row["userId"], row["tag:env"], row["costUsd"]) for row in csv.DictReader(StringIO(reply.text))]
    assert rows == [("u-1", "prod", "3"), ("'=u-2", "test", "2"), ("(rest)", "(rest)", "1")]
    assert "'tz' was ignored" in json.loads(reply["Costtracker-Warnings"])[0]


@pytest.mark.parametrize(
    ("query", "field"),
    [
        ({"groupBy": "colour"}, "groupBy"),
        ({"hour": "2026-11-03"}, "hour"),
        ({"groupBy": "tag:"}, "groupBy"),
        ({"limit": "0"}, "limit"),
        ({"hour": "soon"}, "hour"),
        ({"source": "fax"}, "source"),
        ({"userId": "a", "user": "b"}, "user"),
    ],
)
def test_a_bad_parameter_is_named(api, query, field):
    reply = api.get(SPEND, **query)
    assert (reply.status_code, reply.body["field"]) == (400, field)


@pytest.mark.parametrize("query", [{"groupBy": "userId"}, {"groupBy": "day,tag:env"}, {"userId": "u-1"}])
def test_users_and_tags_are_read_from_totals(api, query):
    with CaptureQueriesContext(connection) as queries:
        assert api.get(SPEND, limit=1, **query).body["rows"]
    assert not [each for each in queries if '"usage_call"' in each["sql"]]


@pytest.mark.parametrize("name", ["skillId", "phase", "model", "provider", "tag:env"])
def test_a_name_that_no_call_has_reads_no_call(api, name):
    with CaptureQueriesContext(connection) as queries:
        assert ids(api.get("/api/calls", **{name: "nope"})) == []
    assert not [each for each in queries if '"usage_call"' in each["sql"]]


def test_a_search_that_no_total_can_guide_goes_back_a_bounded_way_on_each_page(api, monkeypatch):
    monkeypatch.setattr("usage.reports.searches.MOST_CALLS_READ", 2)
    first = api.get("/api/calls", stepName="draft")
    assert ids(first) == ["a"]
    assert "Follow next for older calls" in first.body["warnings"][0]
    second = api.get(first.body["next"])
    assert (ids(second), second.body["next"]) == (["c"], None)


def test_paging_by_id_gives_every_case_once_while_some_gain_calls(api):
    store(*(spend(f"n{n}", n + 1, caseId=f"case-{n:02}") for n in range(30)))
    page = api.get(ROOT + "cases", order="id", limit=10).body
    found = page["results"]
    store(*(spend(f"more{n}", 900, caseId=f"case-{n:02}") for n in (1, 5, 12, 20, 28)))
    while page["next"]:
        page = api.get(page["next"]).body
        found += page["results"]
    assert [row["caseId"] for row in found] == [None, *(f"case-{n:02}" for n in range(30))]


def test_the_cache_report_adds_up_the_cases_beyond_its_limit(api):
    store(*(spend(f"n{n}", 1, caseId=f"case-{n}") for n in range(5)))
    reply = api.get(ROOT + "cache", groupBy="case", limit=2).body
    assert len(reply["rows"]) == 2
    assert sum(row["uncachedInputTokens"] for row in [*reply["rows"], reply["rest"]]) == 6050


def test_the_command_filters_limits_and_rounds():
    add_price("odd", input="1234.567")
    store(spend("odd", 1000, model="odd", userId="u-3", tags={"env": "prod"}))
    out = StringIO()
    call_command("report", "--group-by=userId", "--filter=tag:env=prod", "--limit=1", stdout=out)
    rows = [(line.split()[0], line.split()[-1]) for line in out.getvalue().splitlines()[2:]]
    assert rows == [("u-3", "$12.35"), ("(rest)", "$3.00"), ("Total", "$15.35")]
    with pytest.raises(CommandError, match="filter: 'colour' is not one of"):
        call_command("report", "--filter=colour=red")
    with pytest.raises(CommandError, match="another tenant"):
        call_command("report", "--tenant=acme", "--filter=teamId=globex")


def test_a_models_names_at_every_reseller_are_one_base_model(api, catalogue):
    names = {
        "claude-haiku-4-5-20251001": "anthropic",
        "anthropic/claude-haiku-4.5": "openrouter",
        "global.anthropic.claude-haiku-4-5-20251001-v1:0": "aws",
        "claude-haiku-4-5@20251001": "google",
    }
    store(*(spend(name, 100, model=name, provider=provider, tenant="t") for name, provider in names.items()))

    [row] = api.get(SPEND, tenant="t", groupBy="baseModel").body["rows"]
    assert (row["baseModel"], row["calls"]) == ("claude-haiku-4-5", 4)
    assert row["costUsd"] > Decimal(0)
    assert ids(api.get("/api/calls", baseModel="claude-haiku-4-5")) == sorted(names)
    assert "baseModel=claude-haiku-4-5 has them" in api.get(SPEND, model="claude-haiku-4-5").body["warnings"][0]
