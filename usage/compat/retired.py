"""Released functions that the product no longer calls. `usage.compat.paths` leads their old paths here."""

import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from django.db.models import Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.urls import resolve, reverse
from django.utils import timezone

from usage import pipeline
from usage.billing.bills.exports import Export
from usage.billing.bills.reading import BillReader
from usage.billing.bills.store import Upload, readings
from usage.billing.bills.tally import Asked
from usage.billing.reconciliation.coverage import ProviderDay, coverage_of
from usage.billing.statements.charges import OpenMonth
from usage.billing.statements.statement import earlier_month_warnings
from usage.budgets.alerting import alert_on_new_spend
from usage.budgets.holds import settle
from usage.budgets.overview import refused_first, standings_by_budget
from usage.budgets.spend import Account, largest_in
from usage.budgets.standings import Standing, standings_of
from usage.db.locks import advisory_lock
from usage.diagnostics import alerting
from usage.diagnostics.large_calls import diagnose
from usage.errors import BadInput
from usage.files import InputFile
from usage.jobs import runner
from usage.ledger.batch import IdScope, Outcome
from usage.ledger.entry import Entry
from usage.ledger.identity import resends
from usage.ledger.table import register
from usage.metering.conditions import with_caveat
from usage.metering.cost import Rates
from usage.metering.factors import factor_for, multiplied
from usage.models import Bill, Budget, Charge, Job, Tenant
from usage.models.budgets import EACH
from usage.models.calls import Source
from usage.models.tenants import DEFAULT_TENANT
from usage.period import Period
from usage.prices.store import current_book
from usage.reports.summary import SkillSummary
from usage.sources.files.batches import batches_of
from usage.sources.files.formats.base import ImportOptions
from usage.sources.files.formats.calls import OwnCalls
from usage.sources.files.importer import ImportReply, OnBatch
from usage.sources.files.inputs import Inputs
from usage.sources.files.jobs import FilesImport, ImportWork
from usage.sources.langfuse import jobs
from usage.sources.rest.ingest import IngestReply


def record(entries: Sequence[Entry]) -> list[Outcome]:
    if entries and entries[0].source == Source.LANGFUSE:
        return pipeline.store(entries, IdScope.INSTALLATION)
    return pipeline.store(entries)


def follow_calls(entries: list[Entry], received: list[Entry], **signal: Any) -> None:
    settle(received)
    alert_on_new_spend(entries)


def annotate_large_calls(entries: list[Entry], **signal: Any) -> None:
    diagnose(entries)


def alert_on_recent_calls(entries: list[Entry], **signal: Any) -> None:
    alerting.alert_on_recent_calls(entries)


def look_for_spikes_after_a_sync(instance: Job, **signal: Any) -> None:
    if instance.kind in jobs.KINDS:
        jobs.look_for_spikes_after(instance)


def job_lock(job_id: int) -> AbstractContextManager[bool]:
    return advisory_lock(ImportWork(Job(pk=job_id)).lock_name(), wait=False)


def is_running(job_id: int) -> bool:
    return runner.is_under_way(ImportWork(Job(pk=job_id)))


def run_import(job: Job, inputs: Inputs, on_batch: OnBatch, deadline: float = runner.FOREVER) -> ImportReply:
    work = FilesImport(job, inputs, on_batch)
    runner.work_for(work, deadline - time.monotonic())
    return work.importer.reply


def fail_killed_jobs() -> None:
    runner.resume(ImportWork)


def import_calls(file: InputFile, tenant: str) -> Iterator[IngestReply]:
    """A file in our own format, with no job. Yields a reply for each batch once it is committed."""
    for batch in batches_of(OwnCalls(file, ImportOptions("" if tenant == DEFAULT_TENANT else tenant))):
        yield batch.store(None)


def rewrite_job_page(request: HttpRequest, backfill: Any) -> HttpResponse:
    return resolve(reverse("backfill-job", args=[backfill.pk])).func(request, id=backfill.pk)


def in_region(listed: Rates, region: str) -> Rates:
    """Anthropic's rates in a region."""
    if factor := factor_for("region", "anthropic", region, "", timezone.now()):
        return multiplied(listed, factor, "inference in its region")
    return with_caveat(listed, "we do not know what the region that it ran in adds")


def limits_users_or_skills(tenant_ids: Collection[int]) -> bool:
    budgets = Budget.objects.filter(Q(tenant__in=tenant_ids) | Q(tenant=None))
    return budgets.exclude(user_id="", skill_id="").exists()


def largest_spenders(account: Account, in_usd: bool, now: datetime, most: int) -> list[str]:
    account = account._replace(name=EACH)
    return largest_in([account], now, most, in_usd)[account]


def nearest_the_limit(standing: Standing, most: int) -> list[Standing]:
    found = standings_by_budget([standing.budget], most)[standing.budget.pk]
    return [each for each in found if each.name and each.tenant_id == standing.tenant_id][:most]


def own_standings(budgets: Iterable[Budget]) -> dict[int, Standing]:
    tenant_ids = {budget.tenant_id for budget in budgets if budget.tenant_id}
    return {standing.budget.id: standing for standing in standings_of(tenant_ids) if standing.budget.tenant_id}


def standings_under(budget: Budget, most_names: int) -> list[Standing]:
    return refused_first(each for each in standings_by_budget([budget], most_names)[budget.pk] if each.is_measured)


def open_charges(tenants: Sequence[Tenant], month: Period) -> dict[int, list[Charge]]:
    return OpenMonth(tenants, month).charges()


def left_open(tenants: Sequence[Tenant], before: Period) -> dict[date, set[int]]:
    return OpenMonth(tenants, before).left_open()


def left_open_warnings(month: Period, tenant: Tenant | None = None) -> list[str]:
    return earlier_month_warnings(OpenMonth([tenant] if tenant else list(Tenant.objects.all()), month))


def read_export(file: InputFile, account: str = "") -> Export:
    """The bill in a file that has just one. `account` overrides the file's own."""
    reader = BillReader(Asked(account))
    reader.read("", file)
    export, *others = reader.finish().exports
    if others:
        raise BadInput("The file has the bills of several providers or accounts. Read it with `read_bills`.")
    return export


def uploads() -> list[Upload]:
    return [reading for reading in readings() if not reading.synced]


def covered_days(bills: QuerySet[Bill]) -> dict[ProviderDay, bool]:
    return coverage_of(bills)[0]


def cost_per_run(skill: SkillSummary) -> Decimal | None:
    return skill.cost_per_priced_run


def inherit(copy: Entry, held: Entry) -> None:
    resends.carry_over(copy, held, current_book())
    register([copy])
