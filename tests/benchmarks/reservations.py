"""How long a reservation takes through a real server, for the tenant that has half of all calls."""

import http.client
import json
import statistics
from functools import partial
from itertools import product
from urllib.parse import urlsplit

from tests.benchmarks.harness import LARGEST_TENANT, Figure, copy_of_installation, fill_ledger, installation, timed
from usage.keys import create_api_key
from usage.models import Budget, Tenant

CALLS = 100_000
REPEATS = 500
ESTIMATES = {
    "in dollars": {"estimatedCostUsd": 0.03},
    "by model": {"model": "claude-haiku-4-5", "inputTokens": 5400},
}


def run(scale):
    few = int(CALLS * scale)
    fill_ledger(few)
    tenant = Tenant.objects.get(slug=LARGEST_TENANT)
    Budget.objects.create(tenant=tenant, period="month", unit="usd", soft_limit=10**8, hard_limit=10**9)
    Budget.objects.create(tenant=tenant, period="day", unit="tokens", hard_limit=10**12)
    _, key = create_api_key("benchmark", ["ingest"])
    with copy_of_installation() as small:
        fill_ledger(9 * few, seed=2)
        with small.serve() as with_few, installation().serve() as with_many:
            medians = _medians({few: with_few.url, 10 * few: with_many.url}, key)
    for name in ESTIMATES:
        for calls in (few, 10 * few):
            title = f"Reservation {name}, {calls:,} calls stored"
            yield Figure(title, medians[calls, name], "ms", medians[calls, "/healthz"], "/healthz", at_most=6)
        title = f"Reservation {name}, 10 times the calls"
        yield Figure(title, medians[10 * few, name], "ms", medians[few, name], f"with {few:,}", at_most=1.2)


def _medians(urls, key):
    """In ms, on one light connection to each server. Servers and routes take turns, so that noise falls on all."""
    servers = {calls: http.client.HTTPConnection(urlsplit(url).netloc) for calls, url in urls.items()}

    def ask(server, method, path, body, status):
        server.request(method, path, body, {"Authorization": f"Bearer {key}"})
        reply = server.getresponse()
        assert (reply.status, bool(reply.read())) == (status, True)

    requests = {"/healthz": ("GET", "/healthz", None, 200)} | {
        name: ("POST", "/api/reservations", json.dumps({"tenant": LARGEST_TENANT, **estimate}).encode(), 201)
        for name, estimate in ESTIMATES.items()
    }
    seconds = {turn: [] for turn in product(servers, requests)}
    for _ in range(REPEATS):
        for (calls, name), times in seconds.items():
            times.append(timed(partial(ask, servers[calls], *requests[name])))
    for server in servers.values():
        server.close()
    return {turn: 1000 * statistics.median(times) for turn, times in seconds.items()}
