"""Jobs as django-q2 tasks."""

import time
from datetime import date, timedelta

from django.conf import settings
from django.utils import timezone
from django_q.models import OrmQ
from django_q.tasks import async_task

from backfill import jobs
from backfill.models import Backfill
from backfill.rewrites.prune import Prune
from backfill.worker import work
from usage import values
from usage.ledger.horizon import first_kept_day
from usage.models import Job
from usage.period import today

SHARES = 4
"""The tasks that a job is offered as. `resume_jobs` adds more for as long as workers take them all."""
TURN_SECONDS = 10
"""Far below the tasks' timeout, and short enough that alerts and syncs do not queue behind a long job."""

_TASK = "backfill.tasks.take_turn"


def enqueue(backfill: Backfill, shares: int = SHARES) -> None:
    for _ in range(shares):
        # The job is the record. A result for each turn would crowd out those of the other tasks.
        async_task(_TASK, backfill.pk, save=False)


def take_turn(job_id: int) -> None:
    """Work on a job for a while, then go to the back of the queue."""
    backfill = Backfill.objects.filter(pk=job_id).first()
    deadline = time.monotonic() + TURN_SECONDS
    while backfill and work(backfill):
        if time.monotonic() >= deadline:
            enqueue(backfill, shares=1)
            return


def prune_old_calls() -> None:
    """Start a pruning once a day has passed COSTTRACKER_KEEP_CALLS_DAYS, or again if the last one did not finish."""
    if not settings.KEEP_CALLS_DAYS:
        return
    days = min(settings.KEEP_CALLS_DAYS, (today() - values.EARLIEST.date()).days)
    prune = Prune.of(today() - timedelta(days=days), settings.ARCHIVE_DIR)
    is_closed = prune.before <= (first_kept_day() or date.min)
    if jobs.unfinished_rewrites().exists() or (is_closed and not prune.calls().exists()):
        return
    enqueue(jobs.start_rewrite(prune, "schedule"), shares=1)


def resume_jobs() -> None:
    """Offer again each unfinished job that has no task waiting: its worker or its command may have been killed."""
    unclaimed = OrmQ.objects.filter(lock__lte=timezone.now())
    waiting = {task.args()[0] for task in unclaimed if task.func() == _TASK}
    for backfill in Backfill.objects.filter(job__status__in=Job.UNFINISHED).exclude(pk__in=waiting):
        enqueue(backfill)
