"""Keeping a billing account's bills current, and how that is going. Each sync is a job."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from usage.billing.bills.exports import Export
from usage.billing.bills.fetching import NothingYet, fetch_costs
from usage.billing.bills.store import store_synced
from usage.days import utc_today
from usage.errors import BadInput
from usage.formatting import dollars
from usage.jobs import runner
from usage.jobs.health import Sync, SyncState
from usage.metering.cost import ZERO
from usage.models import BillingAccount, Job
from usage.models.alerts import Severity
from usage.period import Period, parse_day

JOB_KIND = "billSync"


def trailing_window() -> Period:
    """Last month and this one, since providers revise a month for about a week after it ends."""
    return Period((utc_today().replace(day=1) - timedelta(days=1)).replace(day=1), utc_today())


def parse_since(text: str, field: str) -> date:
    day = parse_day(text, field)
    if day > utc_today():
        raise BadInput(f"{day} has not begun", field)
    return day


def check_key(account: BillingAccount) -> str:
    """Ask for the last week once, and store nothing. Raises BillSyncError."""
    export = fetch_costs(account, utc_today() - timedelta(days=6), retry=False)
    return f"The key works. The last 7 days were billed at {dollars(_total(export))}."


def new_job(account: BillingAccount, requested_by: str, since: date | None = None) -> Job:
    if since is None:
        since = trailing_window().first
        if account.synced_at:
            # After a long failure, the days that were unsettled at the last good sync come before the window.
            since = min(since, account.synced_at.date() - timedelta(days=7))
    parameters = {"account": str(account), "accountId": account.pk, "from": str(since), "to": str(utc_today())}
    return Job.objects.create(kind=JOB_KIND, parameters=parameters, requested_by=requested_by)


def days_of(job: Job) -> Period:
    return Period(date.fromisoformat(job.parameters["from"]), utc_today())


class BillSyncWork(runner.Work):
    task = "usage.billing.tasks.sync_account"

    @classmethod
    def unfinished(cls) -> list["BillSyncWork"]:
        return [cls(job) for job in Job.objects.filter(kind=JOB_KIND, status__in=Job.UNFINISHED)]

    def lock_name(self) -> str:
        # Two syncs of one account take turns, so that the older reading cannot be stored last.
        return f"billing-account-{self.job.parameters['accountId']}"

    def locked_out(self) -> runner.Next:
        return runner.OTHERS_ARE_ON_IT._replace(reason="another sync of this account is running")

    def steps(self, deadline: float) -> runner.Steps:
        job = self.job
        begun = Job.objects.filter(kind=JOB_KIND, parameters__accountId=job.parameters["accountId"])
        for killed in begun.filter(status=Job.Status.RUNNING).exclude(pk=job.pk):
            killed.finish(Job.Status.FAILED, "It was interrupted, and changed nothing.")
        job.start()
        try:
            _sync(job, self._account().get())
        except BillingAccount.DoesNotExist:
            job.finish(Job.Status.SKIPPED, "The billing account has been deleted.")
        except NothingYet as reason:
            job.finish(Job.Status.SKIPPED, str(reason))
        # A bill is read whole or not at all, so there is no second step.
        yield from ()

    def sync(self) -> Sync | None:
        account = self._account().first()
        return _sync_of(account) if account else None

    def _account(self) -> QuerySet[BillingAccount]:
        return BillingAccount.objects.filter(pk=self.job.parameters["accountId"])


def run_job(job: Job) -> None:
    with runner.failure_left_in_job():
        runner.run(BillSyncWork(job))


def _sync(job: Job, account: BillingAccount) -> None:
    since, read_at = days_of(job).first, timezone.now()
    export = fetch_costs(account, since)
    with transaction.atomic():
        account = BillingAccount.objects.select_for_update().get(pk=account.pk)
        store_synced(export, account, since, read_at)
        BillingAccount.objects.filter(pk=account.pk).update(synced_at=read_at)
        job.counts = {"days": len(export.days), "billedUsd": _total(export)}
        if export.skipped:
            lines = ", ".join(export.skipped[:3])
            job.counts["warning"] = f"Lines with no amount, which were skipped: {len(export.skipped):,} ({lines})."
        job.save(update_fields=["counts"])


def _sync_of(account: BillingAccount) -> Sync:
    return Sync(account, "bills", f"billing account {account}", "its bills are out of date", Severity.WARNING)


def end_failure_alerts(account: BillingAccount) -> None:
    _sync_of(account).end_alerts()


def _total(export: Export) -> Decimal:
    return sum((item.amount for item in export.items.values()), ZERO)


STALE_AFTER = timedelta(days=2)


@dataclass(frozen=True)
class BillSyncHealth(SyncState):
    name: str
    provider: str
    enabled: bool
    synced_at: datetime | None
    failures: int
    last_error: str
    """Empty if the last sync succeeded."""

    stale_after = STALE_AFTER

    @property
    def good_until(self) -> datetime | None:
        return self.synced_at


def health_of(account: BillingAccount) -> BillSyncHealth:
    return BillSyncHealth(
        account.name, account.provider, account.enabled, account.synced_at, account.failures, account.last_error
    )


def bill_sync_health() -> list[BillSyncHealth]:
    return [health_of(account) for account in BillingAccount.objects.all()]
