"""Against a real `serve`, which has at least two web processes."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest
import requests

from tests.helpers import exact

CLIENTS = 64


@pytest.fixture
def ask(live):
    def ask(method, path, body=None):
        headers = {"Authorization": f"Bearer {live.key}"}
        return requests.request(method, f"{live.url}/api/{path}", json=body, headers=headers, timeout=90)

    return ask


@pytest.fixture
def budget(ask):
    """Adds a $1.00 limit, and removes it afterwards: other tests share the server."""
    added = []

    def add(tenant):
        added.append(ask("POST", "budgets", {"tenant": tenant, "period": "month", "hardLimit": "1.00"}).json()["id"])

    yield add
    for id in added:
        ask("DELETE", f"budgets/{id}")


def together(work, clients=CLIENTS):
    start = threading.Barrier(clients)

    def client(number):
        start.wait()
        return work(number)

    with ThreadPoolExecutor(clients) as pool:
        return Counter(pool.map(client, range(clients)))


@pytest.mark.parametrize("known", [True, False], ids=["own budget", "never seen before"])
def test_of_64_clients_exactly_33_are_admitted_and_one_alert_is_raised(ask, budget, known):
    tenants = [f"race-{known}-{attempt}" for attempt in range(3)]
    for owner in tenants if known else [None]:
        budget(owner)
    for tenant in tenants:
        body = {"tenant": tenant, "estimatedCostUsd": 0.03}
        assert together(lambda _, body=body: ask("POST", "reservations", body).status_code) == {201: 33, 402: 31}
        kinds = [alert["kind"] for alert in ask("GET", f"alerts?tenant={tenant}").json()["results"]]
        assert kinds == ["budgetHard"]


def test_settling_while_others_reserve_lets_no_more_in(ask, budget):
    def reserve_and_call(number):
        reply = ask("POST", "reservations", {"tenant": "settling", "estimatedCostUsd": 0.03})
        if reply.ok:
            record = {"tenant": "settling", "reservationId": reply.json()["id"], "reportedCostUsd": 0.03}
            assert ask("POST", "calls", record).json()["accepted"] == 1
        return reply.status_code

    budget("settling")
    assert together(reserve_and_call) == {201: 33, 402: 31}
    [standing] = exact(ask("GET", "budgets?tenant=settling").text)["results"]
    assert (standing["used"], standing["held"]) == (Decimal("0.99"), 0)


def test_of_48_clients_of_3_users_exactly_4_of_each_are_admitted(ask):
    terms = {"tenant": "three-users", "period": "week", "hardLimit": 1, "userId": "*"}
    budget = ask("POST", "budgets", terms).json()["id"]

    def reserve(number):
        body = {"tenant": "three-users", "estimatedCostUsd": 0.25, "userId": f"u-{number % 3}"}
        return body["userId"], ask("POST", "reservations", body).status_code

    outcomes = together(reserve, clients=48)
    ask("DELETE", f"budgets/{budget}")
    assert outcomes == {(f"u-{user}", status): count for user in range(3) for status, count in ((201, 4), (402, 12))}


KINDS = {
    "all together": ({"shared": True, "tag": "race={name}"}, 10),
    "a cost centre": ({"costCenter": "{name}"}, 10),
    "a provider": ({"costCenter": "{name}", "provider": "anthropic", "period": "quarter"}, 10),
    "a model": ({"costCenter": "{name}", "model": "claude-haiku-4-5", "period": "year"}, 10),
    "each model": ({"costCenter": "{name}", "model": "*"}, 10),
    "each user": ({"costCenter": "{name}", "userId": "*"}, 20),
    "each skill": ({"costCenter": "{name}", "skillId": "*", "period": "week"}, 30),
    "each tag": ({"costCenter": "{name}", "tag": "team=*", "period": "day"}, 20),
    "a case": ({"shared": True, "caseId": "{name}"}, 10),
    "each run": ({"costCenter": "{name}", "runId": "*"}, 30),
}


@pytest.fixture
def race(ask):
    """48 clients of 4 tenants ask for $0.10 at once. Every second one that is admitted also sends its call."""
    added = []

    def race(name, *budgets):
        for number in range(4):
            ask("POST", "calls", {"tenant": f"{name}-{number}", "reportedCostUsd": 0}).raise_for_status()
            ask("PATCH", f"tenants/{name}-{number}", {"costCenter": name}).raise_for_status()
        for terms in budgets:
            named = {field: each.format(name=name) if isinstance(each, str) else each for field, each in terms.items()}
            added.append(ask("POST", "budgets", {"hardLimit": 1, **named}).json()["id"])

        def client(number):
            labels = {
                "tenant": f"{name}-{number // 12}",
                "userId": f"u-{number % 2}",
                "skillId": f"s-{number % 3}",
                "runId": f"r-{number % 3}",
                "caseId": name,
                "tags": {"race": name, "team": f"t-{number // 3 % 2}"},
                "model": ["claude-haiku-4-5", "claude-haiku-4-5-20251001"][number % 2],
            }
            reply = ask("POST", "reservations", {**labels, "estimatedCostUsd": 0.1})
            if reply.ok and number % 2:
                # A tenth of a dollar, at $1 for a million tokens.
                sent = {**labels, "reservationId": reply.json()["id"], "usage": {"inputTokens": 100_000}}
                assert ask("POST", "calls", sent).json()["accepted"] == 1
            return reply.status_code, labels["userId"], labels["runId"]

        return together(client, clients=48)

    yield race
    for id in added:
        ask("DELETE", f"budgets/{id}")


@pytest.mark.parametrize("kind", KINDS)
def test_of_48_clients_of_4_tenants_each_kind_of_budget_admits_exactly_what_fits(race, kind):
    terms, admitted = KINDS[kind]
    outcomes = race(kind.replace(" ", "-"), terms)
    assert Counter(status for status, _, _ in outcomes.elements()) == {201: admitted, 402: 48 - admitted}


def test_all_kinds_at_once_admit_what_fits_the_tightest_without_a_deadlock(race):
    roomy = [terms | {"hardLimit": 9} for terms, _ in KINDS.values()]
    tight = [{"costCenter": "{name}", "runId": "*", "hardLimit": "0.5"}, {"costCenter": "{name}", "hardLimit": "1.2"}]
    outcomes = race("all-kinds", *roomy, *tight)
    assert Counter(status for status, _, _ in outcomes.elements()) == {201: 12, 402: 36}
    assert max(Counter(run for status, _, run in outcomes.elements() if status == 201).values()) <= 5
