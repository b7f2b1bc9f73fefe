"""Two web servers and two clusters behind PgBouncer, on a primary with a synchronous standby.

The tests share them and run in order, since the last ones end the primary.
"""

import itertools
import json
import re
import subprocess
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import requests

from tests.helpers import call
from tests.installation import PASSWORD, Installation, wait_for
from tests.operations.callers import COST, Caller, log_in, numbered
from tests.operations.machines import PGBOUNCER, Pooler, Postgres, url_at

pytestmark = pytest.mark.skipif(not PGBOUNCER, reason="PgBouncer is not installed: apt-get install pgbouncer")

READ_FROM = "Costtracker-Read-From"
NOVEMBER = "from=2026-11-01&to=2026-11-30"
REPORTS = (
    "/api/calls?tenant=acme",
    "/api/reports/spend?groupBy=day",
    "/api/reports/spend?groupBy=hour,caseId",
    "/api/reports/reconciliation?",
    "/api/workspaces/acme/token-usage/summary?",
    "/api/workspaces/acme/token-usage/anomalies?",
)
PAGES = ("/admin/?", "/admin/usage/call/?", "/admin/usage/run/?", "/admin/explain/?", "/admin/anomalies/?")
HOLD_A_LOCK = """
import sys
from usage.locks import advisory_lock
with advisory_lock("tried", wait=False) as held:
    print(held, flush=True)
    sys.stdin.read()
"""


@pytest.fixture(scope="module")
def site():
    with ExitStack() as stack:
        home = stack.enter_context(Installation(own_server=True))
        primary = stack.enter_context(Postgres(home.data_dir, "primary"))
        standby = stack.enter_context(primary.synchronous_standby())
        pooler = stack.enter_context(Pooler(primary))
        home.env |= {"DATABASE_URL": pooler.url, "DATABASE_REPLICA_URL": standby.url}
        home.env |= {"COSTTRACKER_WORKERS": "1", "COSTTRACKER_WEB_WORKERS": "1"}
        with ThreadPoolExecutor() as pool:
            # Two processes find the database empty, and only a lock through the pooler keeps them from both migrating.
            key = pool.submit(home.key)
            servers = [stack.enter_context(home.serve()) for _ in range(2)]
        callers = [Caller(server.url, key.result()) for server in servers]
        yield SimpleNamespace(
            home=home, primary=primary, standby=standby, pooler=pooler, servers=servers, callers=callers
        )


def checks(site):
    return {check["name"]: check for check in site.home.json("status", check=False)["checks"]}


def spend(caller, tenant):
    """The calls that the report counts, and where it was read."""
    reply = caller.get(f"/api/reports/spend?groupBy=tenant&tenant={tenant}&{NOVEMBER}")
    return sum(row["calls"] for row in reply.json()["rows"]), reply.headers[READ_FROM]


def test_an_import_and_a_repricing_by_two_clusters_work_through_the_pooler(site, tmp_path):
    first, second = site.callers
    first.store_mistyped([numbered(number) for number in range(600)])
    (tmp_path / "calls.json").write_text(json.dumps([numbered(number) for number in range(300, 1500)]))
    assert site.home.json("import_usage", tmp_path / "calls.json")["accepted"] == 900
    assert second.outcome(first.start_repricing())["counts"]["newCostUsd"] == 1500 * COST
    assert site.home.json("backup", tmp_path / "saved")["calls"] == 1500


def test_changes_to_history_work_through_the_pooler(site, tmp_path):
    old = [call(f"old-{n}", tenant="old", userId="u", calledAt=f"2025-01-0{n}T10:00:00Z") for n in (1, 2, 3)]
    assert site.callers[0].post("/api/calls", old).json()["accepted"] == 3
    site.home.run("erase_user", "u", "--apply")
    site.home.run("merge_tenants", "old", "globex", "--apply")
    site.home.run("prune", "--before", "2025-01-03", "--archive", tmp_path, "--apply")
    left = site.callers[1].get("/api/calls?from=2025-01-01&to=2025-01-31").json()["results"]
    assert [(each["id"], each["tenant"], each["userId"]) for each in left] == [("old-3", "globex", None)]


def test_a_budget_stays_exact_through_the_pooler(site):
    assert site.callers[0].post("/api/budgets", {"tenant": "capped", "hardLimit": 1}).status_code == 201
    wanted = {"tenant": "capped", "estimatedCostUsd": 0.03}
    with ThreadPoolExecutor(16) as clients:
        replies = list(clients.map(lambda caller: caller.post("/api/reservations", wanted), site.callers * 24))
    assert Counter(reply.status_code for reply in replies) == {201: 33, 402: 15}


def test_a_lock_holds_through_the_pooler_and_dies_with_its_process(site):
    def try_lock():
        process = site.home.start("shell", "-v0", "-c", HOLD_A_LOCK, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        stack.enter_context(process)
        return process, process.stdout.readline().strip()

    with ExitStack() as stack:
        (holder, first), (_, second) = try_lock(), try_lock()
        assert (first, second) == ("True", "False")
        holder.kill()
        wait_for(lambda: not site.primary.ask("SELECT 1 FROM pg_locks WHERE locktype = 'advisory'"))


def test_status_finds_all_well(site):
    found = checks(site)
    assert [check for check in found.values() if not check["ok"]] == []
    assert "through a pooler" in found["database"]["detail"]
    assert found["worker"]["detail"].startswith("2 running")
    assert "up to date" in found["standby"]["detail"]


def test_status_says_when_the_database_is_read_only(site, monkeypatch):
    monkeypatch.setitem(site.home.env, "DATABASE_URL", site.standby.url)
    monkeypatch.delitem(site.home.env, "DATABASE_REPLICA_URL")
    assert "It is read-only" in checks(site)["database"]["detail"]


def test_reports_and_pages_read_the_ledger_from_the_standby_and_nothing_else(site):
    caller, browser = site.callers[0], log_in(site.servers[0].url, PASSWORD).request.headers

    def from_standby(address, headers):
        reply = requests.get(f"{caller.url}{address}&{NOVEMBER}", headers=headers, timeout=60)
        assert reply.status_code == 200, address
        return reply.headers[READ_FROM] == "standby"

    earlier = len(site.standby.log())
    for address in REPORTS:
        wait_for(lambda address=address: from_standby(address, caller.headers), 30)
    for address in PAGES:
        wait_for(lambda address=address: from_standby(address, {"Cookie": browser["Cookie"]}), 30)
    for address in ("/api/budgets?tenant=capped", "/api/prices", "/api/jobs/1"):
        assert caller.get(address).headers[READ_FROM] == "primary"
    read = set(re.findall(r'FROM "?(\w+)', site.standby.log()[earlier:]))
    assert {"usage_call", "usage_dailyspend"} < read
    assert read.isdisjoint({"usage_apikey", "django_session", "auth_user", "usage_budget", "usage_reservation"})
    assert "a report failed on it" not in site.servers[0].output()


def test_days_are_in_utc_whatever_the_servers_zone(site):
    assert site.callers[0].post("/api/calls", call("late", tenant="night", calledAt="2026-11-02T23:30:00Z")).ok
    assert site.primary.ask(
        "SELECT day::text FROM usage_dailyspend JOIN usage_tenant ON usage_tenant.id = tenant_id WHERE slug = 'night'"
    ) == [("2026-11-02",)]
    listed = site.callers[1].get("/api/calls?tenant=night").json()["results"]
    assert [each["calledAt"] for each in listed] == ["2026-11-02T23:30:00Z"]


def test_a_standby_that_is_behind_is_passed_over_and_says_so(site):
    first, second = site.callers
    site.standby.ask("SELECT pg_wal_replay_pause()")
    wait_for(lambda: site.standby.ask("SELECT pg_get_wal_replay_pause_state()") == [("paused",)])
    assert first.post("/api/calls", call("just now", tenant="fresh")).ok
    assert spend(second, "fresh") == (1, "primary")
    assert "down or behind" in second.get("/api/reports/spend").json()["warnings"][0]
    assert "passed over, since it is behind" in site.servers[1].output()
    assert "down or behind" in log_in(second.url, PASSWORD).text
    assert not checks(site)["standby"]["ok"]
    site.standby.ask("SELECT pg_wal_replay_resume()")
    wait_for(lambda: spend(first, "fresh") == (1, "standby"))


def test_a_report_that_fails_on_the_standby_is_run_again_on_the_primary(site):
    waiting = "FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND application_name = 'costtracker'"
    with ThreadPoolExecutor() as pool, site.home.connect() as blocker, blocker.transaction():
        # The standby replays this lock, and the report waits for it there.
        blocker.execute("LOCK usage_dailyspend, usage_dailytotal")
        assert site.callers[0].post("/api/prices", {"provider": "p", "model": "flush", "input": 1, "output": 1}).ok
        wait_for(lambda: site.standby.ask("SELECT 1 FROM pg_locks WHERE mode = 'AccessExclusiveLock'"))
        report = pool.submit(spend, site.callers[0], "fresh")
        wait_for(lambda: site.standby.ask(f"SELECT pg_terminate_backend(pid) {waiting}"))
    assert report.result() == (1, "primary")


def test_a_standby_that_is_down_is_passed_over_and_says_so(site):
    site.standby.crash()
    try:
        wait_for(lambda: spend(site.callers[1], "fresh") == (1, "primary") and "reached" in site.servers[1].output())
    finally:
        site.standby.revive()
    wait_for(lambda: site.primary.ask("SELECT sync_state FROM pg_stat_replication") == [("sync",)])


def test_promoting_the_standby_under_load_loses_no_acknowledged_call(site):
    acknowledged, statuses, numbers, stop = [], set(), itertools.count(10_000), threading.Event()

    def send(caller):
        """A call that fails is not sent again, so nothing can make up for one that was lost."""
        while not stop.is_set():
            record = numbered(next(numbers))
            reply = caller.post("/api/calls", record)
            statuses.add(reply.status_code)
            if reply.ok:
                acknowledged.append(record["id"])
            else:
                stop.wait(0.1)

    with ThreadPoolExecutor(8) as pool:
        senders = [pool.submit(send, caller) for caller in site.callers * 4]
        try:
            wait_for(lambda: len(acknowledged) > 100)
            site.primary.crash()
            # Until it is promoted, it refuses to write.
            site.pooler.point_at(site.standby)
            wait_for(lambda: "read-only transaction" in site.standby.log())
            before = len(acknowledged)
            assert site.standby.ask("SELECT pg_promote()") == [(True,)]
            wait_for(lambda: len(acknowledged) > before + 100)
        finally:
            stop.set()
    assert [sender.result() for sender in senders] == [None] * 8
    assert statuses == {200, 503}
    stored = dict(site.standby.ask("SELECT external_id, cost_usd FROM usage_call"))
    assert {stored.get(call_id) for call_id in acknowledged} == {COST}
    assert spend(site.callers[0], "fresh") == (1, "primary")


def test_the_workers_go_on_after_the_promotion(site):
    job = site.callers[0].post("/api/dashboard/reprice?dryRun=false&background=true").json()["url"]
    assert site.callers[1].outcome(job)["status"] == "succeeded"


def test_a_url_with_both_hosts_finds_the_new_primary_whose_totals_agree(site):
    site.home.env["DATABASE_URL"] = f"{url_at(site.primary.port, site.standby.port)}?target_session_attrs=read-write"
    assert site.home.json("verify_ledger")["differences"] == []
