"""Starting and ending jobs."""

from decimal import Decimal
from typing import Any

import msgspec
from django.db import transaction
from django.db.models import QuerySet

from backfill.models import UNDO, Backfill
from backfill.operations import Operation
from backfill.planning import plan, store_batches
from backfill.rewrites.base import Rewrite, calls_and_cost
from backfill.rewrites.effect import Effect, Summary, added_up
from backfill.rewrites.kinds import REWRITES, has_steps_left, rewrite_of
from backfill.scope import CallScope
from backfill.tally import OperationResult, Tallier, Tally
from usage.db.locks import lock_until_commit
from usage.errors import BadInput
from usage.models import Job
from usage.pipeline import review_alerts
from usage.prices.store import book_version

_STARTING = "backfill-start"


@transaction.atomic
def start(operation: Operation, scope: CallScope, requested_by: str, *, dry_run: bool = False) -> Backfill:
    """A new job, or the unfinished one that was asked for in the same words and at the same prices."""
    lock_until_commit(_STARTING)
    parameters = msgspec.to_builtins(scope) | {"dryRun": dry_run}
    version = book_version()
    same = Backfill.objects.filter(
        job__kind=operation.kind, job__status__in=Job.UNFINISHED, job__parameters=parameters, book_version=version
    )
    return _resumed(same) or _create(operation.kind, parameters, requested_by, dry_run=dry_run, book_version=version)


@transaction.atomic
def start_rewrite(rewrite: Rewrite, requested_by: str) -> Backfill:
    """A new job, or the unfinished one that was asked for in the same words."""
    lock_until_commit(_STARTING)
    parameters, secrets = rewrite.stored()
    same = [other.pk for other in unfinished_rewrites() if rewrite.is_same_as(rewrite_of(other))]
    if unfinished := _resumed(Backfill.objects.filter(pk__in=same)):
        return unfinished
    if other := _in_the_way(rewrite):
        raise BadInput(f"Job {other.pk} has not finished ({other}). Let it finish, or stop it on its page.")
    fields = {"subject": str(rewrite), "warnings": rewrite.warnings(), "secrets": secrets}
    backfill = _create(rewrite.kind, parameters, requested_by, dry_run=False, **fields)
    rewrite.begin(backfill.pk)
    if not rewrite.takes_later_calls:
        store_batches(backfill)
    return backfill


def unfinished_rewrites() -> QuerySet[Backfill]:
    return Backfill.objects.filter(job__kind__in=REWRITES, job__status__in=Job.UNFINISHED).select_related("job")


def _in_the_way(rewrite: Rewrite) -> Backfill | None:
    for other in Backfill.objects.filter(job__status__in=Job.UNFINISHED, dry_run=False).select_related("job"):
        if rewrite.runs_alone or (other.is_rewrite and REWRITES[other.job.kind].runs_alone):
            return other
    return None


def _resumed(same: QuerySet[Backfill]) -> Backfill | None:
    if unfinished := same.first():
        plan(unfinished, again=True)
        if not unfinished.finished:
            return unfinished
    return None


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
    if backfill.is_rewrite:
        return "A removal, a merge or an erasure cannot be undone."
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
    job = backfill.lock_job()
    if backfill.finished:
        return
    if not error and (backfill.batches.filter(call_ids__isnull=False).exists() or has_steps_left(backfill)):
        return
    outcome: OperationResult | Summary
    if backfill.is_rewrite:
        outcome = _end_rewrite(backfill, complete=not error)
    else:
        outcome = OperationResult.of(_added_up(backfill), backfill.scope, dry_run=backfill.dry_run, job_id=job.pk)
    outcome.success = not error
    job.counts = msgspec.to_builtins(outcome, builtin_types=(Decimal,))
    job.save(update_fields=["counts"])
    job.finish(Job.Status.FAILED if error else Job.Status.SUCCEEDED, error)
    if not error or backfill.is_rewrite:
        backfill.batches.update(tally=None, runs=None)
    if not backfill.dry_run:
        review_alerts()


def _end_rewrite(backfill: Backfill, *, complete: bool) -> Summary:
    rewrite = rewrite_of(backfill)
    tallies = backfill.batches.filter(call_ids=None).values_list("tally", flat=True)
    effect = added_up(msgspec.convert(tally, Effect) for tally in tallies.iterator(500))
    if complete:
        effect = added_up([effect, rewrite.conclude(backfill.pk)])
    Backfill.objects.filter(pk=backfill.pk).update(secrets=None)
    # The warnings name keys and channels, which not everyone who may read a job may see.
    summary = rewrite.summary(effect, [], backfill.pk)
    if not complete:
        summary.message = f"It did not finish, and has dealt with {calls_and_cost(effect)}."
    return summary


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
    """A rewrite is asked for again instead, and then finds the calls that are left."""
    if backfill.is_rewrite:
        return False
    return backfill.job.status == Job.Status.FAILED and not Backfill.objects.filter(undoes=backfill).exists()


def _added_up(backfill: Backfill) -> Tally:
    tallier = Tallier()
    done = backfill.batches.filter(call_ids=None).order_by("id")
    for tally, runs in done.values_list("tally", "runs").iterator(50):
        tallier.add(msgspec.convert(tally, Tally))
        tallier.count_runs(runs or ())
    return tallier.tally()
