"""How long a reservation takes through a real server, in ledgers and under budgets that could make it slower."""

import http.client
import json
import statistics
from functools import partial
from urllib.parse import urlsplit

from django.utils import timezone

from tests.benchmarks.harness import (
    LARGEST_TENANT,
    Figure,
    copy_of_installation,
    fill_with,
    generated_calls,
    installation,
    timed,
    with_users_and_tags,
)
from usage.keys import create_api_key
from usage.models import Budget, Tenant

CALLS = 100_000
PHASES = 50_000
REPEATS = 500
IN_DOLLARS = {"tenant": LARGEST_TENANT, "estimatedCostUsd": 0.03, "userId": "user-7"}
REQUESTS = {
    "in dollars": IN_DOLLARS,
    "by model": {"tenant": LARGEST_TENANT, "model": "claude-haiku-4-5", "inputTokens": 5400},
    "among phases": IN_DOLLARS | {"tenant": "phases"},
}


def run(scale):
    few, phases = int(CALLS * scale), int(PHASES * scale)
    fill_with(with_users_and_tags(generated_calls(few)))
    fill_with(_each_with_its_own_phase(phases))
    for tenant in Tenant.objects.filter(slug__in=(LARGEST_TENANT, "phases")):
        Budget.objects.create(tenant=tenant, period="month", unit="usd", soft_limit=10**8, hard_limit=10**9)
        Budget.objects.create(tenant=tenant, period="day", unit="tokens", hard_limit=10**12)
    _, key = create_api_key("benchmark", ["ingest"])
    with copy_of_installation() as small:
        fill_with(with_users_and_tags(generated_calls(9 * few, seed=2)))
        with copy_of_installation() as by_user:
            with by_user.connect() as database:
                database.execute("UPDATE usage_budget SET user_id = '*'")
            with small.serve() as first, installation().serve() as second, by_user.serve() as third:
                ms = median_reservations({"few": first.url, "many": second.url, "by user": third.url}, key, REQUESTS)
    for name in ("in dollars", "by model"):
        title = f"Reservation {name}, {10 * few:,} calls stored"
        yield Figure(title, ms["many", name], "ms", ms["few", name], f"with {few:,}", at_most=1.2)
    usual = ms["many", "in dollars"]
    yield Figure("Under a budget for each user", ms["by user", "in dollars"], "ms", usual, "a tenant's", at_most=1.3)
    yield Figure(f"Among {phases:,} phases", ms["many", "among phases"], "ms", usual, "among 3", at_most=1.5)


def _each_with_its_own_phase(count):
    for call in generated_calls(count, seed=3):
        yield call | {"tenant": "phases", "phase": call["id"], "calledAt": timezone.now()}


def median_reservations(urls, key, requests, repeats=REPEATS):
    """In ms, on one light connection to each server. Servers and requests take turns, so that noise falls on all."""
    servers = {name: http.client.HTTPConnection(urlsplit(url).netloc) for name, url in urls.items()}

    def ask(server, body):
        server.request("POST", "/api/reservations", json.dumps(body).encode(), {"Authorization": f"Bearer {key}"})
        reply = server.getresponse()
        assert (reply.status, bool(reply.read())) == (201, True)

    seconds = {(server, name): [] for server in servers for name in requests}
    for _ in range(repeats):
        for (server, name), times in seconds.items():
            times.append(timed(partial(ask, servers[server], requests[name])))
    for server in servers.values():
        server.close()
    return {turn: 1000 * statistics.median(times) for turn, times in seconds.items()}
