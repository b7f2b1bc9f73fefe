"""Real servers and workers: killed, cut off from PostgreSQL, and side by side."""

import gzip
import json
import os
import resource
import signal
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from random import Random
from urllib.parse import quote

import pytest
import requests
from google.protobuf.internal.encoder import _VarintBytes

from costtracker.db import embedded
from tests.helpers import call
from tests.installation import Installation, descendants, wait_for
from tests.operations.callers import COST, Caller, numbered

SEED = 20
WAITING = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
# What a cluster does every 30 seconds.
TICK = ("shell", "-v0", "-c", "from django_q.scheduler import scheduler; scheduler()")


def one(database, query):
    return database.execute(query).fetchone()


def kill_9(server):
    for pid in [server.pid, *descendants(server.pid)]:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    server.wait()


def start_sender(caller, key, file, batches):
    file.write_text("\n".join(json.dumps([numbered(number) for number in batch]) for batch in batches))
    command = [sys.executable, "-P", Path(__file__).with_name("sender.py"), caller.url, key, file]
    return subprocess.Popen(command, stdout=subprocess.PIPE)


def test_after_kill_9_and_retries_every_call_is_there_once_at_the_right_price(installation, tmp_path, request):
    random, key, database = Random(SEED), installation.key(), installation.connect()
    # Half of a batch is sent only this once, and would be missed if it were lost. Half is stored or sent by others.
    own = [range(4000 + 50 * batch, 4050 + 50 * batch) for batch in range(90)]
    batches = [[*numbers, *random.sample(range(4000), 50)] for numbers in own]
    sent = {*range(2000), *(number for batch in batches for number in batch)}
    with installation.serve() as server, installation.connect() as blocker, blocker.transaction():
        caller = Caller(server.url, key)
        caller.store_mistyped([call("held back", tenant="held"), *map(numbered, range(2000))])
        # While this tenant is held, the repricing cannot end before the kill.
        blocker.execute("SELECT FROM usage_tenant WHERE slug = 'held' FOR NO KEY UPDATE")
        job = caller.start_repricing()
        wait_for(lambda: caller.get(job).json()["status"] == "running")
        senders = [start_sender(caller, key, tmp_path / str(n), batches[n::3]) for n in range(3)]
        for sender in senders:
            request.addfinalizer(sender.kill)
        enough = random.randrange(3000, 4000)
        wait_for(lambda: one(database, "SELECT count(*) FROM usage_call")[0] > enough)
        kill_9(server)

    with installation.serve(port=server.url.rpartition(":")[2]):
        # Rather than wait some minutes for the schedule that resumes jobs.
        database.execute("UPDATE django_q_schedule SET next_run = now()")
        installation.run(*TICK)
        met = sum((Counter(json.loads(sender.communicate(timeout=120)[0])) for sender in senders), Counter())
        assert caller.outcome(job)["status"] == "succeeded"
    assert met.pop("no answer") > 0
    assert met == {"200": len(batches)}
    stored = one(database, "SELECT count(*), count(DISTINCT external_id), min(cost_usd), max(cost_usd) FROM usage_call")
    assert stored == (len(sent) + 1, len(sent) + 1, COST, COST)
    assert one(database, "SELECT deadlocks FROM pg_stat_database WHERE datname = current_database()") == (0,)
    assert installation.json("verify_ledger")["ok"]


def crash(postgres):
    """SIGQUIT is PostgreSQL's immediate shutdown, after which it has to recover from its log."""
    pid_file = postgres.cluster / "postmaster.pid"
    if pid_file.exists():
        os.kill(int(pid_file.read_text().split()[0]), signal.SIGQUIT)
        wait_for(lambda: not pid_file.exists())


@pytest.fixture
def postgres():
    """A server of its own, which the product knows only by DATABASE_URL and so cannot start again."""
    with Installation(own_server=True) as home:
        server = embedded.EmbeddedServer(home.data_dir)
        server.join()
        server.url = f"postgres://postgres@{quote(str(embedded.socket_dir(home.data_dir)), safe='')}/postgres"
        server.crash = partial(crash, server)
        yield server
        server.crash()


def test_while_postgres_is_down_the_api_answers_503_and_then_web_and_worker_recover(postgres):
    with Installation(own_server=True, DATABASE_URL=postgres.url) as installation, installation.serve() as server:
        caller = Caller(server.url, installation.key())
        caller.store_mistyped([call("before")])
        postgres.crash()
        for reply in (caller.post("/api/calls", call("during")), caller.get("/api/calls"), caller.get("/healthz")):
            assert (reply.status_code, reply.headers["Retry-After"]) == (503, "2")
        wait_for(lambda: "django-q" in server.output())

        postgres.revive()
        assert caller.post("/api/calls", call("during")).json()["accepted"] == 1
        assert caller.outcome(caller.start_repricing())["counts"]["newCostUsd"] == 2 * COST


@pytest.fixture(scope="module")
def pair():
    """Two servers, each with a cluster of one worker, on one database."""
    with (
        Installation(COSTTRACKER_WORKERS="1") as installation,
        installation.serve() as first,
        installation.serve() as second,
    ):
        key = installation.key()
        yield installation, [Caller(server.url, key) for server in (first, second)]


def test_two_clusters_share_a_backfill(pair):
    installation, (first, second) = pair
    first.store_mistyped([numbered(number) for number in range(3000)])
    with installation.connect() as database, installation.connect() as blocker, blocker.transaction():
        blocker.execute("SELECT FROM usage_tenant FOR NO KEY UPDATE")
        job = first.start_repricing()
        wait_for(lambda: one(database, WAITING) == (2,))
    counts = second.outcome(job)["counts"]
    assert (counts["updatedCalls"], counts["newCostUsd"]) == (3000, 3000 * COST)
    assert installation.json("verify_ledger")["ok"]


def test_two_servers_keep_a_budget_exact(pair):
    callers = pair[1]
    assert callers[0].post("/api/budgets", {"tenant": "capped", "hardLimit": 1}).status_code == 201
    wanted = {"tenant": "capped", "estimatedCostUsd": 0.03}
    with ThreadPoolExecutor(64) as clients:
        replies = list(clients.map(lambda caller: caller.post("/api/reservations", wanted), callers * 32))
    assert Counter(reply.status_code for reply in replies) == {201: 33, 402: 31}


def test_two_clusters_run_each_schedule_once(pair):
    installation = pair[0]
    runs = """SELECT "group", count(*), bool_and(success) FROM django_q_task WHERE "group" LIKE '%!' GROUP BY 1"""
    with installation.connect() as database, installation.connect() as blocker:
        with blocker.transaction():
            # This lines up two of them, to take the due schedules at the same moment.
            blocker.execute("LOCK django_q_schedule IN EXCLUSIVE MODE")
            due = "UPDATE django_q_schedule SET next_run = now(), minutes = 60, name = name || '!' RETURNING name"
            names = blocker.execute(due).fetchall()
            ticks = [installation.start(*TICK) for _ in range(2)]
            wait_for(lambda: one(database, WAITING)[0] >= 2)
        assert [tick.wait(60) for tick in ticks] == [0, 0]
        wait_for(lambda: one(database, "SELECT count(*) FROM django_q_ormq") == (0,))
        assert sorted(database.execute(runs)) == sorted((name, 1, True) for (name,) in names)


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (lambda: b"[" + b" " * (10 << 20) + b"]", 413, "10 MB"),
        (lambda: b" " * (80 << 20), 413, "10 MB"),
        (lambda: (b" " * (1 << 20) for _ in range(80)), 413, "10 MB"),
        (lambda: gzip.compress(bytes(1 << 22)) * 1000, 413, "10 MB"),
        (lambda: b"[" + b"{}," * 3_000_000 + b"{}]", 413, "10,000 calls"),
        (lambda: b"[" * 5_000_000 + b"]" * 5_000_000, 400, "64 levels"),
    ],
    ids=["just too large", "far too large", "chunked", "gzip bomb of 4 GB", "too many calls", "too deep"],
)
def test_each_limit_of_a_request_is_refused_under_a_memory_cap(capped, body, status, cause):
    reply = requests.post(f"{capped.url}/api/calls", body(), headers=capped.headers, timeout=60)
    assert reply.status_code == status
    assert cause in reply.json()["detail"]
    assert capped.get("/healthz").ok


@pytest.mark.parametrize(
    "route", ["ingest/agent-logs", "fixed-charges", "exchange-rates", "budgets", "reservations", "invoices"]
)
def test_other_routes_have_the_same_limits_under_a_memory_cap(capped, route):
    bodies = [gzip.compress(bytes(1 << 22)) * 1000, b'{"x":[' + b"{}," * 3_000_000 + b"{}]}", b"[" * 9999 + b"]" * 9999]
    replies = [requests.post(f"{capped.url}/api/{route}", body, headers=capped.headers, timeout=60) for body in bodies]
    assert [reply.status_code for reply in replies] == [413, 413, 400]


def nested(*numbers, content):
    """Protobuf fields, each inside the one before."""
    for number in reversed(numbers):
        content = bytes([number << 3 | 2]) + _VarintBytes(len(content)) + content
    return content


@pytest.mark.parametrize(
    ("route", "kind", "body", "senders", "status"),
    [
        ("/v1/traces", "x-protobuf", lambda: gzip.compress(bytes(1 << 22)) * 100, 4, 413),
        ("/v1/traces", "x-protobuf", lambda: nested(1, 2, 2, 9, 2, 5, content=b"\n\0" * 10_000_000), 1, 200),
        ("/v1/logs", "json", lambda: b'{"x":[' + (b"[" * 20 + b"]" * 20 + b",") * 300_000 + b"0]}", 1, 413),
        ("/api/ingest/litellm", "json", lambda: b'{"messages":[' + b"{}," * 4_000_000 + b"{}]}", 1, 413),
    ],
    ids=["gzip bombs", "a list of 10 million values", "nested lists", "empty objects"],
)
def test_the_large_batches_of_other_tools_fit_under_a_memory_cap(capped, route, kind, body, senders, status):
    headers = capped.headers | {"Content-Type": f"application/{kind}"}
    send = partial(requests.post, capped.url + route, headers=headers, timeout=60)
    with ThreadPoolExecutor(senders) as clients:
        assert [reply.status_code for reply in clients.map(send, [body()] * senders)] == [status] * senders


@pytest.fixture(scope="module")
def capped():
    with Installation() as installation, installation.serve("--no-worker") as server:
        for pid in descendants(server.pid):
            resource.prlimit(pid, resource.RLIMIT_DATA, (300 << 20, 300 << 20))
        yield Caller(server.url, installation.key())
