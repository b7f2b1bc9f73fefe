import gzip
import json

from tests.helpers import call
from tests.history.helpers import CUT, OLD
from tests.installation import wait_for


def test_a_pruning_that_is_killed_in_mid_batch_resumes_and_archives_each_call_once(installation, tmp_path):
    """Three tenants make three batches. Row locks held from here stop the command where the test wants it."""
    calls = [call(f"c{number}", tenant=f"t{number % 3}", calledAt=OLD, reportedCostUsd=1) for number in range(30)]
    (tmp_path / "calls.json").write_text(json.dumps(calls))
    installation.run("import_usage", tmp_path / "calls.json")
    prune = ("prune", "--before", CUT, "--archive", tmp_path / "archive", "--apply")
    with installation.connect() as watch, installation.connect() as holder:

        def one(query):
            return watch.execute(query).fetchone()[0]

        # The second batch has then been archived, and waits to delete its calls.
        holder.execute("BEGIN; SELECT FROM usage_call WHERE external_id = 'c1' FOR UPDATE")
        with installation.start(*prune) as doomed:
            blocked = (
                f"SELECT count(*) FROM pg_stat_activity WHERE {holder.info.backend_pid} = ANY(pg_blocking_pids(pid))"
            )
            try:
                wait_for(lambda: one(blocked))
            finally:
                doomed.kill()
        holder.execute("COMMIT")
        assert one("SELECT count(*) FROM usage_call") == 20

        assert installation.json(*prune)["calls"] == 30
        assert (one("SELECT count(*) FROM usage_call"), one("SELECT sum(cost_usd) FROM usage_dailyspend")) == (0, 30)
    lines = b"".join(gzip.decompress(path.read_bytes()) for path in (tmp_path / "archive").iterdir()).splitlines()
    assert sorted(json.loads(line)["externalId"] for line in lines) == sorted(each["id"] for each in calls)
