"""Doing a job's batches. Any number of processes may work on one job, and any of them may be killed."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import msgspec
from django.db import connection, transaction
from django.db.models import F

from backfill import changes
from backfill.jobs import finish
from backfill.models import Backfill, Batch
from backfill.operations import CHANGED_SINCE, OPERATIONS
from backfill.planning import plan
from backfill.rewrites.effect import Effect
from backfill.rewrites.kinds import has_steps_left, rewrite_of
from backfill.tally import OperationResult, Tallier, Tally, Unfixable, changed_runs
from usage.db.locks import advisory_lock
from usage.errors import BadInput
from usage.jobs import runner
from usage.ledger.history import reprice
from usage.ledger.table import locked
from usage.models import Job

SHARES = 4
"""The tasks that a job is offered as. It is offered again each minute, for as long as workers take them all."""
# Each worker holds one batch, so this many is enough to find a free one.
_LOOK_AHEAD = 200


class _StoppedError(Exception):
    """The job was closed while this batch was under way."""


class BackfillWork(runner.Work):
    """It takes no lock on the job, only one on each batch."""

    task = "backfill.tasks.take_turn"
    shares = SHARES

    def __init__(self, backfill: Backfill) -> None:
        super().__init__(backfill.job)
        self._backfill = backfill

    @classmethod
    def unfinished(cls) -> list["BackfillWork"]:
        return [cls(each) for each in Backfill.objects.filter(job__status__in=Job.UNFINISHED).select_related("job")]

    def steps(self, deadline: float) -> runner.Steps:
        backfill = self._backfill
        if backfill.planned_through is None or self.job.status == Job.Status.QUEUED:
            plan(backfill)
        while not backfill.finished:
            did_one = _do_free_batch(backfill) or _take_step(backfill)
            if not did_one:
                finish(backfill)
            self.job.refresh_from_db()
            if not backfill.finished:
                yield runner.MORE if did_one else runner.OTHERS_ARE_ON_IT

    def end(self, status: str, error: str = "") -> None:
        finish(self._backfill, error)


def run_to_end(backfill: Backfill, on_progress: runner.OnStep | None = None) -> OperationResult:
    """Work on an operation's job until it has finished, and return its outcome."""
    work_to_end(backfill, on_progress)
    return msgspec.convert(backfill.job.counts, OperationResult)


def work_to_end(backfill: Backfill, on_progress: runner.OnStep | None = None) -> None:
    """Work on a job until it has finished, waiting for the batches that others hold."""
    with suppress(BadInput):
        runner.run(BackfillWork(backfill), on_progress or (lambda job: None))
    if backfill.job.error or not backfill.job.counts:
        raise BadInput(f"Job {backfill.pk} did not finish: {backfill.job.error}")


@contextmanager
def second_worker(job_id: int) -> Iterator[None]:
    """A thread that works on a job too, so that Python prices one batch while PostgreSQL writes another."""
    leaving = threading.Event()

    def keep_working() -> None:
        with closing(connection), runner.failure_left_in_job():
            backfill = Backfill.objects.filter(pk=job_id).first()
            while backfill and not leaving.is_set() and work(backfill):
                pass

    with ThreadPoolExecutor(1) as thread:
        thread.submit(keep_working)
        try:
            yield
        finally:
            leaving.set()


def work(backfill: Backfill) -> bool:
    """Do one batch, or close the job if none is left. False if there was none for this worker."""
    with suppress(BadInput):
        return runner.work_for(BackfillWork(backfill), seconds=0) == runner.MORE
    return False


def _do_free_batch(backfill: Backfill) -> bool:
    pending = backfill.batches.filter(call_ids__isnull=False).order_by("id")
    for batch_id in pending.values_list("id", flat=True)[:_LOOK_AHEAD]:
        # The lock dies with its worker, which is all that resuming takes.
        with advisory_lock(f"backfill-batch-{batch_id}", wait=False) as held:
            if held and (batch := pending.filter(pk=batch_id).first()):
                with suppress(_StoppedError):
                    _do_batch(backfill, batch)
                    return True
                break
    return False


def _take_step(backfill: Backfill) -> bool:
    if not has_steps_left(backfill):
        return False
    with advisory_lock(f"backfill-steps-{backfill.pk}", wait=False) as held:
        if held:
            rewrite_of(backfill).take_step(backfill.job)
    return held


def _do_batch(backfill: Backfill, batch: Batch) -> None:
    if backfill.is_rewrite:
        _rewrite(backfill, batch)
    else:
        _revise(backfill, batch)


def _rewrite(backfill: Backfill, batch: Batch) -> None:
    rewrite = rewrite_of(backfill)
    with locked([batch.tenant_id, *rewrite.other_tenants()]) as table:
        call_ids = rewrite.still_due(batch.tenant_id, batch.call_ids or [])
        effect = rewrite.apply(table, call_ids, backfill.pk) if call_ids else Effect()
        _mark_done(batch, effect)


def _revise(backfill: Backfill, batch: Batch) -> None:
    call_ids = batch.call_ids or []
    revise = changes.restorer(batch.undoes_id) if batch.undoes_id else OPERATIONS[backfill.job.kind].at_current_prices()
    if backfill.dry_run:
        _close(batch, reprice.preview(batch.tenant_id, call_ids, revise))
        return
    with reprice.amended(batch.tenant_id, call_ids, revise) as revisions:
        changes.record(batch, revisions)
        _close(batch, revisions)


@transaction.atomic
def _close(batch: Batch, revisions: Sequence[reprice.Revision]) -> None:
    tallier, planned = Tallier(), len(batch.call_ids or ())
    tallier.count(revisions)
    tally = tallier.tally()
    if batch.undoes_id and (gone := planned - len(revisions)):
        tally.unfixable.append(Unfixable(batch.tenant.slug, None, None, CHANGED_SINCE, gone))
    batch.runs = changed_runs(revisions)
    _mark_done(batch, tally)


def _mark_done(batch: Batch, tally: Tally | Effect) -> None:
    planned = len(batch.call_ids or ())
    batch.call_ids, batch.tally = None, msgspec.to_builtins(tally)
    if not Job.objects.filter(pk=batch.backfill_id, status=Job.Status.RUNNING).update(done=F("done") + planned):
        raise _StoppedError
    batch.save(update_fields=["call_ids", "tally", "runs"])
