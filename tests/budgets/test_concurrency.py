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
