from decimal import Decimal

import pytest
from django.utils import timezone

from backfill import planning
from tests.backfill.helpers import changed, command, correct, run_queued_tasks
from tests.helpers import Api, call, store
from usage.models import Job

ROUTES = [f"/api/dashboard/{name}" for name in ("reprice", "backfill-costs", "backfill-token-usage")]
REPRICE = ROUTES[0]

pytestmark = pytest.mark.usefixtures("mistyped")


@pytest.mark.parametrize("route", ROUTES)
def test_a_route_is_a_dry_run_by_default_and_answers_as_its_command_does(api, route):
    reply = api.post(f"{route}?teamId=acme").body
    assert reply == command(route.rpartition("/")[2].replace("-", "_"), "--team", "acme")
    assert (reply["success"], reply["dryRun"], reply["teamId"]) == (True, True, "acme")
    assert changed() == ""


def test_applying_records_who_asked_and_for_what(api):
    reply = api.post(f"{REPRICE}?dryRun=false&teamId=acme&model=m&from=2026-11-03&to=2026-11-30").body
    assert (reply["updatedCalls"], reply["oldCostUsd"], reply["newCostUsd"]) == (1, Decimal("0.031"), Decimal("0.004"))
    assert changed() == "b"
    job = api.get(f"/api/jobs/{reply['jobId']}").body
    assert (job["status"], job["requestedBy"], job["counts"]) == ("succeeded", "API key test", reply)
    assert job["parameters"] == {
        "tenants": ["acme"],
        "model": "m",
        "from": "2026-11-03",
        "to": "2026-11-30",
        "dryRun": False,
    }


@pytest.mark.parametrize(
    ("query", "status", "message"),
    [
        ("dryRun=flase", 400, "dryRun: must be true or false"),
        ("dryRun=", 400, "dryRun: is empty"),
        ("dryRun=true&dryRun=false", 400, "dryRun: is given twice"),
        ("dryRun=false&teamId=nobody", 404, "no tenant 'nobody'"),
        ("dryRun=false&teamId=", 400, "teamId: is empty"),
        ("dryRun=false&team=acme", 400, "'team' is not one of"),
        ("dryRun=false&teamId=acme&tenant=globex", 400, "differs from tenant"),
    ],
)
def test_what_is_unclear_is_an_error_and_changes_nothing(api, query, status, message):
    for route in ROUTES:
        response = api.post(f"{route}?{query}")
        assert response.status_code == status
        assert message in response.body["detail"]
    assert not Job.objects.exists()


def test_a_scope_in_the_body_is_refused_rather_than_ignored(api):
    assert api.post(f"{REPRICE}?dryRun=false", {"teamId": "acme"}).status_code == 400
    assert changed() == ""
    assert api.post(REPRICE, {}).status_code == 200


@pytest.mark.parametrize(("scopes", "tenant"), [("read,ingest", None), ("admin", "acme")])
def test_only_an_unbound_admin_key_may_start_one(scopes, tenant):
    key = Api(scopes, tenant)
    assert [key.post(f"{route}?teamId=acme").status_code for route in ROUTES] == [403] * 3


@pytest.mark.parametrize(("dry_run", "expected"), [("true", ""), ("false", "abc")])
def test_a_large_scope_answers_with_its_job(api, monkeypatch, dry_run, expected):
    monkeypatch.setattr(planning, "LARGE", 2)
    response = api.post(f"{REPRICE}?dryRun={dry_run}")
    assert (response.status_code, response.body["status"], changed()) == (202, "queued", "")
    run_queued_tasks()
    job = api.get(response.headers["Location"]).body
    assert (job["status"], job["done"], job["total"]) == ("succeeded", 3, 3)
    assert (job["counts"]["updatedExecutions"], job["counts"]["newCostUsd"]) == (2, Decimal("0.012"))
    assert changed() == expected


def test_a_small_scope_can_be_sent_to_the_workers_too(api):
    assert api.post(f"{REPRICE}?dryRun=false&background=true").status_code == 202
    run_queued_tasks()
    assert changed() == "abc"


def test_a_budget_follows_a_repricing(api):
    store(call("today", calledAt=None))
    assert (
        api.post("/api/budgets", {"tenant": "acme", "period": "month", "unit": "usd", "hardLimit": 1}).status_code
        == 201
    )
    correct(input=Decimal(5))
    api.post(f"{REPRICE}?dryRun=false&from={timezone.now().date()}")
    assert api.get("/api/budgets").body["results"][0]["used"] == Decimal("0.006")
