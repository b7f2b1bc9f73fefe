"""Syncing bills in the background. Each account has a task of its own, so a slow one cannot time the others out."""

from datetime import date

from django.db import transaction

from usage.billing.bills.syncing import JOB_KIND, BillSyncWork, days_of, new_job, trailing_window
from usage.billing.reconciliation.gap_alerts import alert_on_gaps
from usage.days import local
from usage.jobs import runner
from usage.models import BillingAccount, Job


def sync_bills() -> None:
    """The daily schedule."""
    # The gaps of uploaded bills change too, as calls arrive and are repriced.
    alert_on_gaps(trailing_window())
    with transaction.atomic():
        for account in BillingAccount.objects.filter(enabled=True):
            request_sync(account, "the schedule")


@transaction.atomic
def request_sync(account: BillingAccount, requested_by: str, since: date | None = None) -> Job:
    job = new_job(account, requested_by, since)
    runner.enqueue(BillSyncWork(job))
    return job


def sync_account(job_id: int) -> None:
    job = Job.objects.get(pk=job_id)
    runner.take_turn(BillSyncWork(job), runner.FOREVER)
    # While another account has yet to be read, its part of a day would look like a gap.
    waiting = Job.objects.filter(
        kind=JOB_KIND, status__in=Job.UNFINISHED, created_at__date=local(job.created_at).date()
    )
    if not waiting.exists():
        alert_on_gaps(days_of(job))
