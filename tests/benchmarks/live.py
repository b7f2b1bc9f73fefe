"""Live traffic: one call or reservation a request, from 16 connections, for one tenant with a budget."""

import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import requests

from tests.benchmarks.harness import (
    LARGEST_TENANT,
    Figure,
    fill_ledger,
    generated_calls,
    in_turns,
    installation,
    release,
    settle,
    write_calls,
)
from tests.benchmarks.load import rate
from tests.installation import wait_for
from usage.models import Call, HeldTotal, Reservation

SECONDS = 3
CALL = {
    "id": "call-#",
    "tenant": LARGEST_TENANT,
    "skillId": "triage",
    "userId": "user-?",
    "response": {"id": "msg_#", "model": "claude-haiku-4-5", "usage": {"input_tokens": 5400, "output_tokens": 120}},
}
# These holds expire at once, so that few are open.
RESERVATION = {"tenant": LARGEST_TENANT, "estimatedCostUsd": 0.03, "userId": "user-?", "ttlSeconds": 0.01}
BUDGET = {"tenant": LARGEST_TENANT, "softLimit": 10**8, "hardLimit": 10**9}


class Server:
    def __init__(self, stack, served):
        self.key = served.key()
        self.url = stack.enter_context(served.serve()).url
        self.post("budgets", BUDGET)

    def post(self, route, body):
        reply = requests.post(f"{self.url}/api/{route}", json=body, headers={"Authorization": f"Bearer {self.key}"})
        reply.raise_for_status()

    def health(self, seconds=SECONDS):
        return rate(f"{self.url}/healthz", seconds)

    def calls(self, seconds=SECONDS):
        return rate(f"{self.url}/api/calls", seconds, CALL, self.key)

    def reservations(self, seconds=SECONDS, **changes):
        return rate(f"{self.url}/api/reservations", seconds, RESERVATION | changes, self.key)


def run(scale):
    fill_ledger(int(50_000 * scale))
    with ExitStack() as stack:
        server = Server(stack, installation())
        rates = in_turns(health=server.health, calls=server.calls, reservations=server.reservations)
        yield Figure("POST /api/calls", rates["calls"], "a second", rates["health"], "/healthz", at_least=0.12)
        yield Figure(
            "POST /api/reservations", rates["reservations"], "a second", rates["health"], "/healthz", None, 0.2
        )
        yield from _against_release(stack, server)
        yield _with_open_holds(server)
        yield _during_an_import(server, scale)


def _against_release(stack, server):
    earlier = Server(stack, stack.enter_context(release("0.2.0")))
    for route, target in (("calls", 1.5), ("reservations", 0.95)):
        rates = in_turns(now=getattr(server, route), then=getattr(earlier, route))
        yield Figure(f"POST /api/{route}", rates["now"], "a second", rates["then"], "0.2.0", at_least=target)


def _with_open_holds(server):
    def load_with(holds):
        Reservation.objects.all().delete()
        HeldTotal.objects.all().delete()
        for _ in range(10):
            server.post("reservations", {**RESERVATION, "userId": "user-0", "ttlSeconds": 600})
        while Reservation.objects.count() < holds:
            server.reservations(2, ttlSeconds=600)
        settle()
        return server.reservations()

    rates = in_turns(few=lambda: load_with(10), many=lambda: load_with(10_000))
    return Figure("Reservations with 10,000 holds open", rates["many"], "a second", rates["few"], "with 10", None, 0.9)


def _during_an_import(server, scale):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "calls.jsonl")
        calls = generated_calls(int(400_000 * scale), seed=3)
        write_calls(file, (call | {"tenant": LARGEST_TENANT} for call in calls))
        before, stored = server.calls(10), Call.objects.count()
        importing = installation().start("import_usage", file, stdout=subprocess.DEVNULL)
        wait_for(lambda: Call.objects.count() > stored + 1000)
        time.sleep(1)
        during = server.calls(10)
        assert importing.poll() is None, "The import ended too soon: use a larger scale."
        importing.kill()
        importing.wait()
    return Figure("Single calls during an import", during, "a second", before, "without it", at_least=1 / 3)
