import io
from decimal import Decimal

from django.core.management import call_command
from django_q.models import OrmQ

from backfill import jobs, tasks
from backfill.models import Backfill
from backfill.worker import run_to_end
from tests.helpers import exact
from usage.ledger.entry import PRICED_COLUMNS
from usage.models import Call, DailySpend, Price, Run


def output(*arguments):
    printed = io.StringIO()
    call_command(*map(str, arguments), stdout=printed, stderr=io.StringIO())
    return printed.getvalue()


def command(*arguments):
    return exact(output(*arguments, "--json"))


def undo(job_id):
    return run_to_end(jobs.start_undo(Backfill.objects.get(pk=job_id), "test"))


def run_queued_tasks():
    """What a cluster would do, within the test's transaction."""
    while queued := OrmQ.objects.order_by("id").first():
        assert queued.func() == "backfill.tasks.take_turn"
        queued.delete()
        tasks.take_turn(*queued.args())


def correct(**rates):
    for price in Price.objects.filter(from_catalogue=False):
        price.rates = price.rates | rates
        price.save()


def costs():
    return dict(Call.objects.values_list("external_id", "cost_usd"))


def ledger(leaving_out=()):
    """Everything that a job may change."""
    columns = [column for column in PRICED_COLUMNS if column not in leaving_out]
    return (
        sorted(Call.objects.values_list("external_id", *columns), key=str),
        sorted(Run.objects.values_list("run_id", "skill_id", "unpriced_calls", "input_tokens", "cost_usd")),
        sorted(
            DailySpend.objects.values_list(
                "tenant__slug", "day", "model", "unpriced_reason", "calls", "cost_usd", "cache_savings_usd"
            )
        ),
    )


def changed():
    """The ids of the `mistyped` calls that have been put right."""
    return "".join(sorted(id for id, cost in costs().items() if cost == Decimal("0.004")))
