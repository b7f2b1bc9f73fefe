"""`import_usage` against a bare COPY, and `POST /api/calls` against the import."""

import json
import tempfile
from pathlib import Path

from django.db import connection

from tests.benchmarks.harness import (
    Figure,
    batches,
    generated_calls,
    installation,
    measured_command,
    settle,
    timed,
    write_calls,
)
from tests.benchmarks.load import seconds_to_post
from usage.ledger.rollups import ROLLUPS
from usage.models import Call

BATCH = 500


def run(scale):
    calls = int(1_000_000 * scale)
    seconds, megabytes, copy_seconds = import_and_copy(generated_calls(calls), calls)
    yield Figure(f"import of {calls:,} calls", seconds, "s", copy_seconds, "bare COPY", at_most=4)
    yield Figure("the import's peak memory", megabytes, "MB", at_most=300)
    yield Figure("stored a call, with indexes and totals", _bytes_stored() / calls, "bytes")
    posted = calls // 5
    rate = posted / _post(posted)
    assert Call.objects.count() == calls + posted
    yield Figure(f"POST of {posted:,} more", rate, "calls/s", calls / seconds, "the import", at_least=0.5)


def import_and_copy(calls, count):
    """The import's seconds and peak memory, and the seconds of a bare COPY of the same rows."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "calls.jsonl")
        write_calls(file, calls)
        seconds, megabytes = measured_command("import_usage", file)
        assert Call.objects.count() == count
        settle()
        return seconds, megabytes, _bare_copy(Path(folder, "calls.tsv"))


def _bare_copy(file):
    """The stored rows, ready as text, into an empty table with the same columns, constraints and indexes."""
    with connection.cursor() as cursor:
        with file.open("wb") as text, cursor.copy("COPY (SELECT * FROM usage_call ORDER BY id) TO STDOUT") as rows:
            text.writelines(rows)
        cursor.execute("CREATE TABLE bare (LIKE usage_call INCLUDING ALL)")

        def load():
            with file.open("rb") as text, cursor.copy("COPY bare FROM STDIN") as copy:
                while chunk := text.read(1 << 20):
                    copy.write(chunk)

        seconds = timed(load)
        cursor.execute("DROP TABLE bare")
    settle()
    return seconds


def _bytes_stored():
    tables = ["usage_call", "usage_dailyruns", *(rollup.table for rollup in ROLLUPS)]
    with connection.cursor() as cursor:
        cursor.execute("SELECT sum(pg_total_relation_size(name)) FROM unnest(%s::regclass[]) name", [tables])
        return float(cursor.fetchone()[0])


def _post(count):
    bodies = [json.dumps(batch).encode() for batch in batches(generated_calls(count, seed=2), BATCH)]
    key = installation().key("ingest")
    with installation().serve() as server:
        return seconds_to_post(f"{server.url}/api/calls", key, bodies)
