"""The admin's filters, searches and drill-down pages with 2,000,000 calls stored, against themselves with 200,000."""

from datetime import timedelta

from django.contrib.auth.models import User
from django.test import Client
from django.utils import timezone

from tests.benchmarks.harness import LARGEST_TENANT, Figure, fill_ledger, median_ms
from tests.helpers import call, store
from usage.models import Call, Run, Tenant

GROWTH = 10
CALLS, RUNS = "/admin/usage/call/", "/admin/usage/run/"


def run(scale):
    few = int(200_000 * scale)
    client = Client(headers={"Host": "localhost"})
    client.force_login(User.objects.create_superuser("benchmark"))
    long_ago = timezone.now() - timedelta(days=80)
    store(call("needle", tenant=LARGEST_TENANT, skillId="rare", model="rare", userId="someone", calledAt=long_ago))
    fill_ledger(few)
    paths = _paths(long_ago)
    before = _times(client, paths)
    fill_ledger(few * (GROWTH - 1), seed=2)
    for name, time in _times(client, paths).items():
        yield Figure(f"{name}, {few * GROWTH:,} calls", time, "ms", before[name], f"{few:,}", at_most=2)


def _paths(long_ago):
    return {
        "calls of a small tenant": f"{CALLS}?tenant=tenant-7",
        "calls of a skill and model": f"{CALLS}?skill=review&model=gpt-4o",
        "calls of a rare model": f"{CALLS}?model=rare",
        "calls that no filter matches": f"{CALLS}?skill=triage&model=gpt-4o",
        "unpriced calls": f"{CALLS}?cost=unpriced",
        "calls, far down the list": f"{CALLS}?after={long_ago:%Y-%m-%dT%H:%M:%S}_1",
        "search for a user": f"{CALLS}?q=someone",
        "search for a case": f"{CALLS}?q=case-1-5",
        "search that finds nothing": f"{CALLS}?q=nothing",
        "runs of a rare skill": f"{RUNS}?skill=rare",
        "search for a run": f"{RUNS}?q=run-1-5",
        "a tenant's page": f"/admin/usage/tenant/{Tenant.objects.get(slug=LARGEST_TENANT).id}/change/",
        "a skill's page": f"/admin/skill/?skill=review&tenant={LARGEST_TENANT}",
        "a run's page": f"{RUNS}{Run.objects.get(run_id='run-1-5').id}/change/",
        "a call's page": f"{CALLS}{Call.objects.get(external_id='needle').id}/change/",
    }


def _times(client, paths):
    def fetch(path):
        assert client.get(path).status_code == 200, path

    return {name: median_ms(lambda path=path: fetch(path)) for name, path in paths.items()}
