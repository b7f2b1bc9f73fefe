"""Upgrading a ledger that release 0.2.0 has stored, with and without a kill, and its reports before and after."""

import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import requests

from tests.benchmarks.harness import (
    LARGEST_TENANT,
    Figure,
    generated_calls,
    in_turns,
    release,
    timed,
    with_users_and_tags,
    write_calls,
)
from tests.installation import Installation

TOTALS = "SELECT count(*), sum(cost_usd), sum(input_tokens), sum(output_tokens), sum(content_hash) FROM usage_call"
MIGRATIONS = "SELECT count(*) FROM django_migrations"
REPORTS = (
    *(f"workspaces/{LARGEST_TENANT}/token-usage/{name}" for name in ("summary", "runs", "explain", "cache")),
    *("reports/spend?groupBy=day,model", "calls"),
    f"reports/spend?groupBy=userId&limit=20&tenant={LARGEST_TENANT}",
)


def run(scale):
    calls = int(1_000_000 * scale)
    with release("0.2.0") as earlier, tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "calls.jsonl")
        write_calls(file, with_users_and_tags(generated_calls(calls)))
        earlier.run("import_usage", file)
        with earlier.connect() as database:
            database.execute("VACUUM ANALYZE")
        totals = _one(earlier, TOTALS)
        with Installation(copy_of=earlier) as whole, Installation(copy_of=earlier) as killed:
            seconds = timed(lambda: whole.run("report"))
            upgrade = killed.start("report", stdout=subprocess.DEVNULL)
            time.sleep(seconds / 2)
            upgrade.kill()
            upgrade.wait()
            assert _one(earlier, MIGRATIONS) < _one(killed, MIGRATIONS) < _one(whole, MIGRATIONS)
            rest = timed(lambda: killed.run("report"))
            for upgraded in (whole, killed):
                assert upgraded.json("verify_ledger")["ok"]
                assert _one(upgraded, TOTALS) == totals
            assert totals[0] == calls
            yield Figure(f"upgrade of {calls:,} calls from 0.2.0", seconds, "s")
            yield Figure("the next start after a kill half way", rest, "s")
            yield from _reports(whole, earlier)


def _reports(upgraded, earlier):
    with upgraded.connect() as database:
        database.execute("VACUUM ANALYZE")
    with (
        upgraded.serve("--no-worker") as now,
        earlier.serve("--no-worker") as then,
        requests.Session() as session,
    ):
        keys = {now.url: upgraded.key("read"), then.url: earlier.key("read")}

        def ms(server, path):
            get = partial(session.get, headers={"Authorization": f"Bearer {keys[server.url]}"})
            return 1000 * timed(lambda: get(f"{server.url}/api/{path}").raise_for_status())

        for path in REPORTS:
            took = in_turns(25, now=partial(ms, now, path), then=partial(ms, then, path))
            yield Figure(path, took["now"], "ms", took["then"], "0.2.0", at_most=1.1)


def _one(installation, query):
    with installation.connect() as database:
        return database.execute(query).fetchone()
