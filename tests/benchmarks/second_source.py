"""Calls that the ledger has already, and checking a ledger that the statistics have not seen."""

from itertools import count

from django.db import connection

from tests.benchmarks.harness import LARGEST_TENANT, Figure, fill_ledger, generated_calls, in_turns, timed
from usage.ledger.batch import Outcome
from usage.ledger.verifying import verify_ledger
from usage.models import Call
from usage.pipeline import price_and_store
from usage.sources.rest.records import entry_from

CALLS = 2000


def run(scale):
    yield _verifying()
    fill_ledger(int(50_000 * scale))
    seeds, latest = count(10), []

    def first():
        latest[:] = [call | {"responseId": f"resp_{call['id']}"} for call in generated_calls(CALLS, next(seeds))]
        return _store(latest, "api", Outcome.NEW)

    took = in_turns(
        9,
        first=first,
        resent=lambda: _store([call | {"stepName": "renamed"} for call in latest], "api", Outcome.UPDATED),
        second=lambda: _store([call | {"id": f"other-{call['id']}"} for call in latest], "litellm", Outcome.UPDATED),
    )
    for name, words in (("second", "a second source's reports of"), ("resent", "a new label for")):
        yield Figure(f"{words} {CALLS:,} calls", took[name], "ms", took["first"], "storing them", at_most=3)


def _store(calls, source, outcome, tenant=LARGEST_TENANT):
    """Milliseconds, from the records as a request gives them."""

    def store():
        entries = [entry_from(call | {"tenant": tenant}, tenant="default", now=None) for call in calls]
        for entry in entries:
            entry.source = source
        assert set(price_and_store(entries).outcomes) == {outcome}

    return 1000 * timed(store)


def _verifying():
    """Statistics are taken while there is one other tenant, and then no more."""
    _store(generated_calls(1000, seed=2), "api", Outcome.NEW, "seen")
    with connection.cursor() as cursor:
        cursor.execute("ANALYZE")
        for table in ("usage_call", "usage_run", "usage_case"):
            cursor.execute(f"ALTER TABLE {table} SET (autovacuum_enabled = false)")
    took = {}
    for calls in (4000, 40_000):
        more = calls - Call.objects.filter(tenant__slug="new").count()
        _store(generated_calls(more, seed=calls), "api", Outcome.NEW, "new")
        took[calls] = in_turns(3, verify=lambda: timed(verify_ledger))["verify"]
    name = "verify_ledger of 40,000 calls that the statistics have not seen"
    return Figure(name, took[40_000], "s", took[4000], "a tenth of them", at_most=12)
