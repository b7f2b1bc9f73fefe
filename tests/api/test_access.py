"""Who reaches what, on every route that the URL configuration has."""

import re
from datetime import timedelta

import pytest
from django.apps import apps
from django.test import Client
from django.urls import URLResolver, get_resolver
from django.utils import timezone
from drf_spectacular.generators import SchemaGenerator

from tests.helpers import Api, add_price, call, store
from tests.otlp.building import Span, chat, logs, post, send, traces
from usage.alerts.raising import raise_alert
from usage.models import Call, Job, Tenant

pytestmark = pytest.mark.django_db

OPEN_ROUTES = {"api/schema", "api/docs"}
INGEST_ROUTES = ("api/calls", "api/reservations", "api/ingest/", "v1/")
CHECK = "api/budgets/check"
METHODS = ("get", "post", "put", "patch", "delete")
# Every name and figure of the other tenant holds one of these.
SECRETS = re.compile("rival|7777")


def routes(patterns=None, prefix=""):
    for pattern in get_resolver().url_patterns if patterns is None else patterns:
        route = prefix + str(pattern.pattern)
        if isinstance(pattern, URLResolver):
            yield from routes(pattern.url_patterns, route)
        elif route.startswith(("api/", "v1/", "metrics")) and route not in OPEN_ROUTES:
            yield from ((method.upper(), route) for method in METHODS if hasattr(pattern.callback.cls, method))


ROUTES = sorted(routes())


def address(route, **values):
    return "/" + re.sub(r"<\w+:(\w+)>", lambda found: str(values.get(found[1], 1)), route)


def all_rows():
    models = [model for app in ("usage", "backfill") for model in apps.get_app_config(app).get_models()]
    # Any request may leave a mark in these two.
    unchanging = [model for model in models if model.__name__ not in ("ApiKey", "IntakeProblem")]
    return {model: list(model.objects.order_by("pk").values()) for model in unchanging}


@pytest.fixture
def rival(api):
    """Another tenant with one of everything. Returns the ids that routes take."""
    add_price(input="3", output="15")
    add_price(tenant="rival", input="7777", output="7777")
    names = dict.fromkeys(("skillId", "runId", "caseId", "userId", "phase", "requestId"), "rival-thing")
    recently = timezone.now() - timedelta(minutes=1)
    store(call("own", 0, calledAt=recently), call("rival-call", 777_777, tenant="rival", calledAt=recently, **names))
    budget = api.post("/api/budgets", {"tenant": "rival", "hardLimit": 777_777}).body
    reservation = api.post("/api/reservations", {"tenant": "rival", "estimatedCostUsd": 7777}).body
    raise_alert("tenantSpike", "warning", Tenant.objects.get(slug="rival").id, "rival spent a lot", cause="today")
    job = Job.objects.create(kind="reprice", parameters={"tenant": "rival"})
    return {"budgets": budget["id"], "reservations": reservation["id"], "jobs": job.id, **names}


def test_the_walk_finds_every_operation_that_the_schema_describes():
    paths = SchemaGenerator().get_schema(public=True)["paths"]
    described = {(method.upper(), path) for path, operations in paths.items() for method in operations}
    assert described == {(method, "/" + re.sub(r"<\w+:(\w+)>", r"{\1}", route)) for method, route in ROUTES}
    assert ("POST", "api/calls") in ROUTES


@pytest.mark.parametrize("header", [{}, {"Authorization": "Bearer ct_unknown"}, {"Authorization": "Basic YTpi"}])
def test_without_a_key_every_data_route_answers_401(header):
    client = Client(headers=header)
    answers = {(method, route): client.generic(method, address(route)).status_code for method, route in ROUTES}
    assert answers == dict.fromkeys(ROUTES, 401)


@pytest.mark.parametrize(
    ("scope", "allowed"),
    [
        ("ingest", lambda method, route: route == CHECK or (method != "GET" and route.startswith(INGEST_ROUTES))),
        ("read", lambda method, route: method == "GET" and not route.startswith(("api/jobs", CHECK))),
    ],
)
def test_a_key_reaches_only_the_routes_of_its_scope(scope, allowed):
    api = Api(scope)
    refused = {(method, route): api.send(method, address(route)).status_code == 403 for method, route in ROUTES}
    assert refused == {(method, route): not allowed(method, route) for method, route in ROUTES}


def test_a_tenants_key_reads_and_changes_nothing_of_another_tenant(rival):
    api, before = Api("admin", "acme"), all_rows()
    body = {**call("planted", tenant="rival"), "estimatedCostUsd": 1, "hardLimit": 1, "input": 1, "output": 1}
    asked = ("", "tenant=rival&teamId=rival&dryRun=false", "groupBy=tenant", "groupBy=case", "model=m&provider=acme-ai")
    answered = set()
    # OTLP takes any other JSON for an empty request. The next test sends it spans.
    for method, route in [each for each in ROUTES if not each[1].startswith("v1/")]:
        for tenant in ("rival", "acme"):
            path = address(
                route,
                tenant=tenant,
                slug=tenant,
                month="thisMonth",
                id=rival.get(route.removeprefix("api/").split("/")[0]),
                **rival,
            )
            for query in asked:
                reply = api.send(method, f"{path}?{query}", None if method == "GET" else body)
                if reply.status_code < 400:
                    answered.add((method, "/rival/" in path))
                    assert not SECRETS.search(re.sub(r'"\d{4}-\d\d-\d\dT[^"]+"', "", reply.text)), (path, query)
                else:
                    assert reply.status_code in (400, 403, 404), (method, path, query)
    assert answered == {("GET", False)}
    assert all_rows() == before


def test_a_tenants_spans_and_events_change_nothing_of_another_tenant(rival, api):
    theirs, response = {"tenant.id": "rival"}, "msg_01RivalRivalRival"
    send(api, chat(2, more=theirs, parent=1, response=response))
    rivals_calls = Call.objects.filter(tenant__slug="rival").order_by("id")
    before, bound = list(rivals_calls.values()), Api("admin", "acme")
    event = {"event.name": "claude_code.api_request", "model": "m", "input_tokens": 5}
    for labels in (theirs, {"costtracker.tenant": "rival"}):
        parent, copy = Span(1, labels | {"user.id": "intruder"}), chat(2, 5, 5, labels, parent=1, response=response)
        twin = chat(3, more=labels, scope="other", response=response)
        for document in (traces(parent, copy, twin), logs("claude-code", event | labels)):
            assert post(bound, document).status_code == 200
    assert list(rivals_calls.values()) == before
    assert Call.objects.filter(tenant__slug="acme", source="otlp").count() == 2


def test_a_key_for_all_tenants_does_see_those_secrets(rival, api):
    for path in ("calls", "prices", "budgets", "alerts", "reports/spend", "workspaces/rival/token-usage/summary"):
        assert SECRETS.search(api.get(f"/api/{path}").text), path


def test_a_tenants_call_cannot_settle_another_tenants_reservation(rival, api):
    Api("ingest", "acme").post("/api/calls", call("mine", reservationId=rival["reservations"]))
    assert api.get(f"/api/budgets/{rival['budgets']}").body["held"] == 7777
