"""Cutting a scope into batches, and previewing them. A preview and a job take the same batches."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from django.core.exceptions import EmptyResultSet
from django.db import connection, transaction
from django.db.models import Max, QuerySet

from backfill.models import Backfill, Batch, Change
from backfill.operations import OPERATIONS, Operation
from backfill.rewrites.kinds import rewrite_of
from backfill.scope import CallScope
from backfill.tally import OperationResult, Tallier, changed_runs
from usage.ledger.history import reprice
from usage.models import Call, Job

BATCH_SIZE = 2000
LARGE = 50_000
"""More calls than this are too many for one request."""

_INSERT = f"INSERT INTO {Batch._meta.db_table}"


def candidates(operation: Operation, scope: CallScope) -> QuerySet[Call]:
    return scope.calls().filter(operation.candidates)


def is_large(operation: Operation, scope: CallScope) -> bool:
    return candidates(operation, scope)[LARGE:].exists()


def batches_of(calls: QuerySet[Call]) -> Iterator[tuple[int, list[int]]]:
    with connection.chunked_cursor() as cursor:
        cursor.execute(*_batches_query(calls))
        while rows := cursor.fetchmany(20):
            yield from rows


@transaction.atomic
def plan(backfill: Backfill, *, again: bool = False) -> None:
    """Start a job, and store its batches unless it has them. `again` adds the calls that have arrived since."""
    backfill.lock_job()
    # `refresh_from_db` would also replace `backfill.job`, which the runner holds and keeps fresh.
    backfill.planned_through = Backfill.objects.get(pk=backfill.pk).planned_through
    if backfill.finished:
        return
    if backfill.planned_through is None or again:
        store_batches(backfill)
    if backfill.job.status == Job.Status.QUEUED:
        backfill.job.start()


def store_batches(backfill: Backfill) -> None:
    """Store batches for the calls that are in none yet. The caller has just created the job, or has locked it."""
    job = backfill.job
    newest = Call.objects.aggregate(newest=Max("id", default=0))["newest"]
    insert, parameters = _undo_batches(backfill) if backfill.undoes_id else _new_batches(backfill, newest)
    with connection.cursor() as cursor:
        cursor.execute(
            f"WITH new AS ({insert} RETURNING call_ids) SELECT coalesce(sum(cardinality(call_ids)), 0) FROM new",
            parameters,
        )
        job.total = (job.total or 0) + cursor.fetchone()[0]
    job.save(update_fields=["total"])
    backfill.planned_through = newest
    backfill.save(update_fields=["planned_through"])


def _new_batches(backfill: Backfill, newest: int) -> tuple[str, list[Any]]:
    if backfill.is_rewrite:
        rewrite = rewrite_of(backfill)
        calls, newest_first = rewrite.calls(), rewrite.newest_first
    else:
        calls, newest_first = candidates(OPERATIONS[backfill.job.kind], backfill.scope), False
    unplanned = calls.filter(id__gt=backfill.planned_through or 0, id__lte=newest)
    query, parameters = _batches_query(unplanned, newest_first)
    return f"{_INSERT} (backfill_id, tenant_id, call_ids) SELECT %s, * FROM ({query}) batch", [backfill.pk, *parameters]


def _undo_batches(backfill: Backfill) -> tuple[str, list[Any]]:
    return (
        f"""
        {_INSERT} (backfill_id, tenant_id, undoes_id, call_ids)
        SELECT %s, batch.tenant_id, batch.id, array_agg(change.call_id)
        FROM {Batch._meta.db_table} batch JOIN {Change._meta.db_table} change ON change.batch_id = batch.id
        WHERE batch.backfill_id = %s GROUP BY batch.id ORDER BY batch.id
        """,
        [backfill.pk, backfill.undoes_id],
    )


def _batches_query(calls: QuerySet[Call], newest_first: bool = False) -> tuple[str, list[Any]]:
    """The batches are in order of time, so that tenants alternate and workers seldom wait for the same one."""
    try:
        chosen, parameters = calls.values_list("tenant_id", "called_at", "id").query.sql_with_params()
    except EmptyResultSet:
        return _batches_query(Call.objects.filter(id__lt=0))
    direction = "DESC" if newest_first else "ASC"
    query = f"""
        SELECT tenant_id, array_agg(id) FROM (
            SELECT *, (row_number() OVER (PARTITION BY tenant_id ORDER BY called_at, id) - 1) / {BATCH_SIZE} AS batch
            FROM ({chosen}) chosen (tenant_id, called_at, id)
        ) numbered
        GROUP BY tenant_id, batch ORDER BY min(called_at) {direction}, tenant_id, batch
    """
    return query, list(parameters)


def preview(
    operation: Operation, scope: CallScope, on_batch: Callable[[Sequence[reprice.Revision]], None] | None = None
) -> OperationResult:
    """A dry run in this process, which writes nothing at all."""
    tallier, revise = Tallier(), operation.at_current_prices()
    for tenant_id, call_ids in batches_of(candidates(operation, scope)):
        revisions = reprice.preview(tenant_id, call_ids, revise)
        tallier.count(revisions)
        tallier.count_runs(changed_runs(revisions))
        if on_batch:
            on_batch(revisions)
    return OperationResult.of(tallier.tally(), scope, dry_run=True)
