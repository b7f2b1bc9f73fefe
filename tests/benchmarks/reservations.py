"""How long a reservation takes through a real server, for the tenant that has half of all calls."""

import http.client
import json
import statistics
from urllib.parse import urlsplit

from tests.benchmarks.harness import LARGEST_TENANT, Figure, fill_ledger, installation, timed
from usage.keys import create_api_key
from usage.models import Budget, Reservation, Tenant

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
    with installation().serve() as server:
        before = _medians(server.url, key)
        fill_ledger(9 * few, seed=2)
        after = _medians(server.url, key)
    for name in ESTIMATES:
        for calls, medians in ((few, before), (10 * few, after)):
            title = f"Reservation {name}, {calls:,} calls stored"
            yield Figure(title, medians[name], "ms", medians["/healthz"], "/healthz", at_most=6)
        # The two measurements are minutes apart, so each is taken against the machine's speed at its time.
        with_few, with_many = (medians[name] / medians["/healthz"] for medians in (before, after))
        title = f"Reservation {name}, 10 times the calls"
        yield Figure(title, with_many, "times /healthz", with_few, f"with {few:,}", at_most=1.2)


def _medians(url, key):
    """In ms, on one connection with a light client. The routes take turns, so that noise falls on all alike."""
    server = http.client.HTTPConnection(urlsplit(url).netloc)

    def ask(method, path, body, status):
        server.request(method, path, body, {"Authorization": f"Bearer {key}"})
        reply = server.getresponse()
        assert (reply.status, bool(reply.read())) == (status, True)

    requests = {"/healthz": ("GET", "/healthz", None, 200)} | {
        name: ("POST", "/api/reservations", json.dumps({"tenant": LARGEST_TENANT, **estimate}).encode(), 201)
        for name, estimate in ESTIMATES.items()
    }
    seconds = {name: [] for name in requests}
    for _ in range(REPEATS):
        for name, request in requests.items():
            seconds[name].append(timed(lambda request=request: ask(*request)))
    server.close()
    # Up to a thousand were held at once. The next measurement starts from none, as this one did.
    Reservation.objects.all().delete()
    return {name: 1000 * statistics.median(times) for name, times in seconds.items()}
