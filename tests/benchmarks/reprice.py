"""Repricing every call, against one SQL UPDATE of the same rows in a copy of the database."""

from tests.benchmarks.harness import SKILLS, Figure, copy_of_installation, fill_ledger, measured_command, settle, timed
from tests.helpers import add_price, assert_ledger_agrees
from usage.models import Job
from usage.prices.store import current_book


def run(scale):
    calls = int(1_000_000 * scale)
    fill_ledger(calls)
    for model in {model for models in SKILLS.values() for model in models}:
        add_price(model, current_book().provider("", model), input="0.777", output="3.33", cacheRead="0.0777")
    bare = _bare_update_seconds()
    settle()

    seconds, memory = measured_command("reprice")
    yield Figure(f"Dry run of {calls:,} calls", seconds, "s", bare, "one bare UPDATE")
    yield Figure("Peak memory of the dry run", memory, "MB", at_most=300)

    seconds, memory = measured_command("reprice", "--apply")
    assert Job.objects.get().counts["updatedCalls"] == calls
    assert_ledger_agrees()
    yield Figure(f"Repricing {calls:,} calls in one process", seconds, "s", bare, "one bare UPDATE", at_most=8)
    yield Figure("Peak memory of repricing", memory, "MB", at_most=300)


def _bare_update_seconds():
    """In a copy, so that neither side finds the pages that the other has freed."""
    with copy_of_installation() as copy, copy.connect() as database:
        database.execute("CHECKPOINT")
        return timed(lambda: database.execute("UPDATE usage_call SET cost_usd = cost_usd * 2"))
