"""The skill and anomalies reports as the ledger grows tenfold, and what diagnostics add to ingest."""

import re
import time
from contextlib import contextmanager
from datetime import UTC, datetime

from django.db import connection
from django.test.utils import CaptureQueriesContext

from tests.benchmarks.harness import (
    LARGEST_TENANT,
    Figure,
    batches,
    fill_ledger,
    generated_calls,
    median_ms,
    settle,
    timed,
)
from usage.diagnostics import receivers
from usage.diagnostics.tasks import look_for_spikes
from usage.models import LLMModel, Run, Tenant
from usage.reports.anomalies import NEWEST_FIRST, AnomalySearch
from usage.reports.period import Period
from usage.reports.runs import runs_begun
from usage.reports.skill import skill_report
from usage.sources.ingest import ingest

SMALL, LARGE = 200_000, 2_000_000


def skill():
    report = skill_report(Tenant.objects.get(slug=LARGEST_TENANT), "review", Period.parse())
    assert len(report.last_runs) == 10
    assert "gold set" in report.recommendations[-1]


def anomalies(reason=None):
    search = AnomalySearch(Tenant.objects.get(slug=LARGEST_TENANT), Period.parse(), reason, None)
    return search.describe(list(search.runs.order_by(*NEWEST_FIRST)[:20]))


def most_runs_read():
    """The largest scan of the runs, as PostgreSQL reports it. No run is costly, so the search cannot stop early."""
    with CaptureQueriesContext(connection) as captured:
        assert anomalies("runCost") == []
    counts = []
    with connection.cursor() as cursor:
        for query in captured.captured_queries:
            cursor.execute(f"EXPLAIN (ANALYZE, FORMAT JSON) {query['sql']}")
            counts += _runs_read(cursor.fetchone()[0][0]["Plan"])
    return max(counts)


def _runs_read(node):
    if node.get("Relation Name") == Run._meta.db_table:
        dropped = sum(count for name, count in node.items() if re.match("Rows Removed", name))
        yield (node["Actual Rows"] + dropped) * node["Actual Loops"]
    for child in node.get("Plans", ()):
        yield from _runs_read(child)


@contextmanager
def stopwatch_on(*names):
    """Gives a list that gets the seconds of each call of these functions of the receivers."""
    seconds, originals = [], {name: getattr(receivers, name) for name in names}
    for name, original in originals.items():
        setattr(receivers, name, lambda entries, original=original: seconds.append(timed(lambda: original(entries))))
    yield seconds
    for name, original in originals.items():
        setattr(receivers, name, original)


def share_of_ingest(calls, size):
    work = list(batches(calls, size))
    with stopwatch_on("diagnose", "alert_on_calls") as seconds:
        start = time.perf_counter()
        for batch in work:
            assert ingest(batch).accepted == len(batch)
        return 100 * sum(seconds) / (time.perf_counter() - start)


def live_calls(count, seed):
    return (call | {"calledAt": datetime.now(UTC)} for call in generated_calls(count, seed))


def measure():
    runs = runs_begun(Period.parse(), Tenant.objects.get(slug=LARGEST_TENANT)).count()
    return median_ms(skill), 1000 * median_ms(anomalies) / runs, runs


def run(scale):
    # So that the skill report has a saving to work out.
    LLMModel.objects.filter(name="claude-haiku-4-5").update(tier="standard")
    small, large = round(SMALL * scale), round(LARGE * scale)
    fill_ledger(small)
    skill_before, anomalies_before, _ = measure()
    fill_ledger(large - small, seed=2)
    skill_after, anomalies_after, runs = measure()
    before = f"at {small:,}"
    yield Figure(f"Skill report at {large:,} calls", skill_after, "ms", skill_before, before, at_most=2)
    yield Figure(f"Anomalies at {large:,} calls", anomalies_after, "µs a run", anomalies_before, before, at_most=1.2)
    yield Figure("Anomalies read", most_runs_read(), "runs", runs, "the tenant's in the period", at_most=1.001)
    yield Figure("Looking for spikes", median_ms(look_for_spikes, 3), "ms")
    settle()
    yield Figure("Diagnostics, in importing history", share_of_ingest(generated_calls(small // 4, 3), 5000), "%")
    yield Figure("Diagnostics, in live batches of 500", share_of_ingest(live_calls(small // 4, 4), 500), "%")
    yield Figure("Diagnostics, in live single calls", share_of_ingest(live_calls(300, 5), 1), "%")
