"""Jobs as django-q2 tasks."""

from datetime import date, timedelta

from django.conf import settings

from backfill import jobs
from backfill.models import Backfill
from backfill.rewrites.prune import Prune
from backfill.worker import SHARES, BackfillWork
from usage import values
from usage.billing.bills.syncing import BillSyncWork
from usage.days import regrouping_warnings
from usage.jobs import runner
from usage.ledger.horizon import first_kept_day
from usage.period import today
from usage.sources.files.jobs import ImportWork
from usage.sources.files.uploads import UploadImport
from usage.sources.langfuse.syncing import LangfuseWork

TURN_SECONDS = 10
"""Far below the tasks' timeout, and short enough that alerts and syncs do not queue behind a long job."""


def enqueue(backfill: Backfill, shares: int = SHARES) -> None:
    runner.enqueue(BackfillWork(backfill), shares)


def take_turn(job_id: int) -> None:
    if backfill := Backfill.objects.filter(pk=job_id).first():
        runner.take_turn(BackfillWork(backfill), TURN_SECONDS)


def prune_old_calls() -> None:
    """Start a pruning once a day has passed COSTTRACKER_KEEP_CALLS_DAYS, or again if the last one did not finish."""
    if not settings.KEEP_CALLS_DAYS or regrouping_warnings():
        return
    days = min(settings.KEEP_CALLS_DAYS, (today() - values.EARLIEST.date()).days)
    prune = Prune.of(today() - timedelta(days=days), settings.ARCHIVE_DIR)
    is_closed = prune.before <= (first_kept_day() or date.min)
    if jobs.unfinished_rewrites().exists() or (is_closed and not prune.calls().exists()):
        return
    enqueue(jobs.start_rewrite(prune, "schedule"), shares=1)


def resume_jobs() -> None:
    """The schedule that takes up dropped jobs of every kind. It is here since only this app knows them all."""
    runner.resume(BackfillWork, LangfuseWork, BillSyncWork, UploadImport, ImportWork)
