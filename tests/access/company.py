"""A team's two tenants, and beside them a rival whose every label is a marker."""

from datetime import timedelta

from django.contrib.auth.models import Group, User
from django.test import Client
from django.utils import timezone

from backfill import jobs
from backfill.operations import REPRICE
from backfill.rewrites.merge import Merge
from backfill.scope import CallScope
from backfill.worker import run_to_end, work_to_end
from tests.helpers import Api, add_price, call, store
from usage.alerts.raising import raise_alert
from usage.billing.statements.closing import close_month
from usage.keys import create_api_key
from usage.models import (
    Alert,
    Bill,
    BilledItem,
    BillingAccount,
    Budget,
    Call,
    Channel,
    Delivery,
    Discount,
    ExchangeRate,
    FixedCharge,
    Invoice,
    LangfuseProject,
    LLMModel,
    Tenant,
    ThresholdSet,
)
from usage.period import Period

MARKER = "zzrival"
FORMER = f"{MARKER}-former"


def member_of(*groups):
    client = Client()
    client.user = User.objects.create(username=f"member-{User.objects.count()}", is_staff=True)
    client.user.groups.add(*groups)
    client.force_login(client.user)
    return client


def add_team():
    """`acme` is the team's by name, and `lab` by its cost centre."""
    add_price(input="3", output="15")
    ExchangeRate.objects.create(currency="EUR", month=Period.parse_month("lastMonth").first, per_usd=2)
    Budget.objects.create(period="day", hard_limit=2)
    Budget.objects.create(period="month", user_id="*", hard_limit=2)
    for slug in ("acme", "lab"):
        store(*_calls(slug, f"own-{slug}", "acme-ai", "m"))
        close_month(Tenant.objects.get(slug=slug), Period.parse_month("lastMonth"), "the accountant")
        raise_alert("tenantSpike", "critical", Tenant.objects.get(slug=slug).id, f"{slug} spent a lot", cause="today")
    Tenant.objects.filter(slug="lab").update(cost_center="research")
    Api().post("/api/budgets", {"tenant": "acme", "period": "week", "hardLimit": 900})
    Api().post(f"/api/budgets/{Budget.objects.get(period='week').id}/top-ups", {"amount": 5})


def add_rival():
    add_price(MARKER, MARKER, tenant=MARKER, input="7777", output="7777")
    LLMModel.objects.filter(name="m").update(aliases=[f"{MARKER}-deployment"])
    add_price(tenant=MARKER, input="7777", output="7777")
    store(*_calls(MARKER, MARKER, MARKER, MARKER), *_calls(FORMER, FORMER, "acme-ai", f"{MARKER}-deployment"))
    Call.objects.filter(tenant__slug=MARKER).update(disputed=True, reported_cost_usd=1, unread_fields=[MARKER])
    close_month(Tenant.objects.get(slug=FORMER), Period.parse_month("lastMonth"), MARKER)
    work_to_end(jobs.start_rewrite(Merge.of(FORMER, MARKER), MARKER))
    rival = Tenant.objects.get(slug=MARKER)
    rival.name, rival.cost_center, rival.markup_percent = MARKER, MARKER, 77
    rival.save()
    _rivals_budgets(rival)
    _rivals_settings(rival)
    _installations_own()


def _calls(tenant, name, provider, model):
    labels = dict.fromkeys(("skillId", "phase", "stepName", "caseId", "userId"), name)
    labels |= {"tenant": tenant, "provider": provider, "model": model, "tags": {name: name}, "metadata": {name: name}}
    for age in (0, 1, 35, 70):
        run = {**labels, "runId": f"{name}{age}", "calledAt": timezone.now() - timedelta(days=age, minutes=len(name))}
        yield call(f"{name}{age}a", 400_000, requestId=run["runId"], status="aborted", **run)
        yield call(f"{name}{age}b", 400_000, requestId=run["runId"], **run)
        yield call(f"{name}{age}c", **run | {"model": f"{name}-unpriced"})


def _rivals_budgets(rival):
    api = Api()
    terms = [{"tenant": MARKER, "skillId": MARKER}, {"shared": True, "tag": f"{MARKER}=*"}, {"costCenter": MARKER}]
    for each in [*terms, {"shared": True, "userId": "*"}, {"costCenter": "research", "userId": MARKER}]:
        assert api.post("/api/budgets", {**each, "hardLimit": 7777}).status_code == 201
    for budget in Budget.objects.exclude(tenant__slug="acme").exclude(shared=True).filter(cost_center=""):
        named = {"userId": MARKER} if budget.user_id else {}
        assert (
            api.post(f"/api/budgets/{budget.id}/top-ups", {"amount": 7, "tenant": MARKER, **named}).status_code == 201
        )
    asked = {"tenant": MARKER, "userId": MARKER, "skillId": MARKER, "estimatedCostUsd": 7777}
    assert api.post("/api/reservations", asked).status_code == 402
    # The team's budget was once the rival's.
    version = Budget.objects.get(period="week").history.earliest()
    version.pk, version.tenant, version.user_id = None, rival, MARKER
    version.history_date -= timedelta(days=1)
    version.save()


def _rivals_settings(rival):
    create_api_key(MARKER, ["read"], MARKER)
    Discount.objects.create(percent=10, provider=MARKER, tenant=rival)
    for whose, provider in ((rival, "acme-ai"), (None, MARKER), (None, "unused")):
        FixedCharge.objects.create(name=MARKER, provider=provider, amount=9, from_month="2026-01-01", tenant=whose)
    ThresholdSet.objects.create(tenant=rival, run_calls=2)
    raise_alert("tenantSpike", "critical", rival.id, MARKER, cause="today")
    raise_alert("similarTenant", "warning", Tenant.objects.get(slug="acme").id, MARKER, cause=MARKER)
    raise_alert("billGap", "critical", None, MARKER, cause=MARKER)
    channel = Channel.objects.create(name=MARKER, url="json://127.0.0.1:9/", enabled=False)
    for alert in Alert.objects.all():
        Delivery.objects.create(alert=alert, channel=channel, error=MARKER)
    run_to_end(jobs.start(REPRICE, CallScope.parse(rival), MARKER, dry_run=True))
    User.objects.create(username=MARKER).groups.add(Group.objects.create(name=MARKER))


def _installations_own():
    project = {"host": "http://127.0.0.1:9", "public_key": MARKER, "secret_key": "s", "enabled": False}
    LangfuseProject.objects.create(name=MARKER, default_tenant=MARKER, last_error=MARKER, **project)
    now = timezone.now()
    bill = Bill.objects.create(provider="openai", account=MARKER, day=now.date(), file_name=MARKER, imported_at=now)
    BilledItem.objects.create(bill=bill, name=MARKER, billed_usd=1, lines=1)
    BillingAccount.objects.create(
        name=MARKER, provider="openai", base_url=project["host"], admin_key="k", enabled=False
    )
    Invoice.objects.create(provider=MARKER, month=now.date().replace(day=1), total_usd=1)
