"""Starting and ending jobs."""

from decimal import Decimal
from typing import Any

import msgspec
from django.db import transaction

from backfill.models import UNDO, Backfill
from backfill.operations import Operation
from backfill.outcome import Outcome
from backfill.planning import plan
from backfill.scope import Scope
from backfill.tally import Tallier, Tally
from usage.errors import BadInput
from usage.locks import lock_until_commit
from usage.models import Job
from usage.pipeline import review_alerts
from usage.prices.store import book_version

_STARTING = "backfill-start"


@transaction.atomic
def start(operation: Operation, scope: Scope, requested_by: str, *, dry_run: bool = False) -> Backfill:
    """A new job, or the unfinished one that was asked for in the same words and at the same prices."""
    lock_until_commit(_STARTING)
    parameters = msgspec.to_builtins(scope) | {"dryRun": dry_run}
    version = book_version()
    same = Backfill.objects.filter(
        job__kind=operation.kind, job__status__in=Job.UNFINISHED, job__parameters=parameters, book_version=version
    )
    if unfinished := same.first():
        plan(unfinished, again=True)
        if not unfinished.finished:
            return unfinished
    return _create(operation.kind, parameters, requested_by, dry_run=dry_run, book_version=version)


@transaction.atomic
def start_undo(backfill: Backfill, requested_by: str) -> Backfill:
    lock_until_commit(_STARTING)
    backfill.job.refresh_from_db()
    if obstacle := undo_obstacle(backfill):
        raise BadInput(obstacle)
    parameters = backfill.job.parameters | {"undoes": backfill.pk}
    return _create(UNDO, parameters, requested_by, dry_run=False, undoes=backfill)


def undo_obstacle(backfill: Backfill) -> str:
    """Why a job cannot be undone, or ""."""
    if backfill.undoes_id:
        return "An undo cannot be undone. Apply the operation again instead."
    if not backfill.finished:
        return "The job has not finished. Stop it first."
    if backfill.dry_run or not backfill.job.counts.get("updatedCalls"):
        return "The job changed no call."
    return "The job has been undone already." if Backfill.objects.filter(undoes=backfill).exists() else ""


def _create(kind: str, parameters: dict[str, Any], requested_by: str, **fields: Any) -> Backfill:
    job = Job.objects.create(kind=kind, parameters=parameters, requested_by=requested_by)
    return Backfill.objects.create(job=job, **fields)


@transaction.atomic
def finish(backfill: Backfill, error: str = "") -> None:
    """Add up the batches and close the job. With an error it stops where it is; without, only once all are done."""
    job = backfill.job = Job.objects.select_for_update(no_key=True).get(pk=backfill.pk)
    if backfill.finished or (not error and backfill.batches.filter(call_ids__isnull=False).exists()):
        return
    outcome = Outcome.of(_added_up(backfill), backfill.scope, dry_run=backfill.dry_run, job_id=job.pk)
    outcome.success = not error
    job.counts = msgspec.to_builtins(outcome, builtin_types=(Decimal,))
    job.save(update_fields=["counts"])
    job.finish(Job.Status.FAILED if error else Job.Status.SUCCEEDED, error)
    if not error:
        backfill.batches.update(tally=None, runs=None)
    if not backfill.dry_run:
        review_alerts()


@transaction.atomic
def carry_on(backfill: Backfill) -> None:
    """Reopen a job that failed or was stopped."""
    lock_until_commit(_STARTING)
    backfill.job.refresh_from_db()
    if not can_carry_on(backfill):
        raise BadInput("Only a job that failed or was stopped, and has not been undone, can carry on.")
    Job.objects.filter(pk=backfill.pk).update(counts={})
    backfill.job.start()


def can_carry_on(backfill: Backfill) -> bool:
    return backfill.job.status == Job.Status.FAILED and not Backfill.objects.filter(undoes=backfill).exists()


def _added_up(backfill: Backfill) -> Tally:
    tallier = Tallier()
    done = backfill.batches.filter(call_ids=None).order_by("id")
    for tally, runs in done.values_list("tally", "runs").iterator(50):
        tallier.add(msgspec.convert(tally, Tally))
        tallier.count_runs(runs or ())
    return tallier.tally()
