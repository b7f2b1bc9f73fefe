"""An installation with a dozen of everything, each under a name that would do harm if it did not stay text."""

from datetime import date, timedelta

from django.contrib.auth.models import Group, User
from django.utils import timezone
from django_q.models import Schedule, Task
from django_q.tasks import async_task

from backfill import jobs
from backfill.operations import REPRICE
from backfill.rewrites.removals import DeleteCalls
from backfill.scope import CallScope
from backfill.worker import run_to_end, work_to_end
from tests.helpers import add_price, call, store
from usage.alerts.raising import raise_alert
from usage.billing.statements.closing import close_month
from usage.currencies import put_rate
from usage.keys import create_api_key
from usage.models import (
    Bill,
    BilledItem,
    BillingAccount,
    Budget,
    Channel,
    Discount,
    FixedCharge,
    Invoice,
    Job,
    LangfuseProject,
    Provider,
    Tenant,
)
from usage.models.alerts import Alert, Delivery
from usage.models.thresholds import ThresholdSet
from usage.period import Period
from usage.prices.editing import editing
from usage.sources.health import Effect, note_problems

MARK = "ct-injected"
HARMFUL = f'=1+1" {MARK}="\'><script {MARK}>&amp;#?%s{{0}}'
NAMES = [f"{HARMFUL}{letter}" for letter in "abcdefghijkl"]


def fill():
    prices = [add_price(name, name, input="3", output="15") for name in NAMES]
    store(*(record for number, name in enumerate(NAMES) for record in _calls(number, name)))
    for price, name in zip(prices, NAMES, strict=True):
        with editing(name) as edit:
            edit.save(price.model)
        price.input = 4
        price.save()
        _settings(name)
        _tasks(name)
    put_rate({"currency": "EUR", "month": "lastMonth", "perUsd": "0.9"}, HARMFUL)
    run_to_end(jobs.start(REPRICE, CallScope.parse(None), HARMFUL, dry_run=False))
    Job.objects.create(kind="import", parameters={"files": [HARMFUL]}, requested_by=HARMFUL, status="succeeded")
    work_to_end(jobs.start_rewrite(DeleteCalls.of(NAMES[0], "cursor"), HARMFUL))


def _calls(number, name):
    """Each tenant has its own skill, and the first has them all, with more in this period than in the one before."""
    summary = {"sections": [{"name": name, "chars": 300_000, "hasSourceData": True}]}
    for tenant in {NAMES[0], name}:
        labels = dict.fromkeys(("provider", "model", "skillId", "phase", "stepName", "caseId", "userId"), name)
        labels |= {"tenant": tenant, "payloadSummary": summary, "metadata": {name: name}, "tags": {name[:45]: name}}
        for age in (0, 1, 40):
            run = {**labels, "runId": f"{name}{age}", "calledAt": timezone.now() - timedelta(days=age, minutes=number)}
            yield call(f"{name}{age}a", 200_000, requestId=run["runId"], status="aborted", **run)
            yield call(f"{name}{age}b", 200_000, requestId=run["runId"], **run)
            yield call(f"{name}{age}c", **run | {"model": f"{name} unpriced"})


def _settings(name):
    tenant = Tenant.objects.get(slug=name)
    tenant.name = name
    tenant.save()
    for whose in (tenant, None):
        FixedCharge.objects.create(name=name, provider=name, amount=9, from_month=date(2026, 1, 1), tenant=whose)
    close_month(tenant, Period.parse_month("lastMonth"), name)
    create_api_key(name, ["read"], name)
    note_problems("otlp", name, Effect.REJECTED, [name])
    Provider.objects.create(id=f"provider-{name[-1]}", name=name, position=NAMES.index(name))
    Budget.objects.create(tenant=tenant, period="month", unit="usd", soft_limit=1, hard_limit=2)
    Discount.objects.create(percent=10, provider=name, model=name, tenant=tenant)
    ThresholdSet.objects.create(tenant=tenant, run_calls=2)
    channel = Channel.objects.create(name=name, tenant=tenant, url="json://127.0.0.1:9/", enabled=False)
    raise_alert("tenantSpike", "critical", tenant.id, name, cause=name)
    Delivery.objects.create(alert=Alert.objects.get(cause=name), channel=channel, error=name)
    project = {"host": "http://127.0.0.1:9", "public_key": name, "secret_key": "s", "enabled": False}
    LangfuseProject.objects.create(name=name, default_tenant=name, last_error=name, **project)
    now = timezone.now()
    bill = Bill.objects.create(provider="openai", account=name, day=now.date(), file_name=name, imported_at=now)
    BilledItem.objects.create(bill=bill, name=name, billed_usd=1, lines=1)
    account = {"provider": "openai", "base_url": project["host"], "admin_key": "k", "enabled": False}
    BillingAccount.objects.create(name=name, last_error=name, **account)
    Invoice.objects.create(provider=name, month=now.date().replace(day=1), total_usd=1)
    User.objects.create(username=name, first_name=name).groups.add(Group.objects.create(name=name))


def _tasks(name):
    now = timezone.now()
    Job.objects.create(kind="sync", requested_by=name, error=name, parameters={name: name}, status="failed")
    Schedule.objects.create(name=name, func=name)
    async_task(name, name, group=name)
    for success in (True, False):
        fields = {"name": name, "func": name, "args": (name,), "result": name, "started": now, "stopped": now}
        Task.objects.create(id=f"{success}{name[-1]}", success=success, **fields)
