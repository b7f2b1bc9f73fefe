"""The first command on a ledger that release 0.2.0 has stored, and the same after an upgrade was killed half way."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

from tests.benchmarks.harness import Figure, generated_calls, release, timed, with_users_and_tags
from tests.installation import Installation

TOTALS = "SELECT count(*), sum(cost_usd), sum(input_tokens), sum(output_tokens), sum(content_hash) FROM usage_call"
MIGRATIONS = "SELECT count(*) FROM django_migrations"


def run(scale):
    calls = int(1_000_000 * scale)
    with release("0.2.0") as earlier, tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "calls.jsonl")
        with file.open("w") as lines:
            lines.writelines(json.dumps(call) + "\n" for call in with_users_and_tags(generated_calls(calls)))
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


def _one(installation, query):
    with installation.connect() as database:
        return database.execute(query).fetchone()
