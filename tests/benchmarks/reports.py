"""Reports and admin pages with 2,000,000 calls stored, against themselves with 200,000."""

from datetime import timedelta

from django.contrib import admin
from django.contrib.auth.models import User
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.urls import reverse
from django.utils import timezone

from tests.benchmarks.harness import LARGEST_TENANT, Figure, fill_ledger, median_ms
from tests.helpers import call, store
from usage.models import Call, LLMModel, Run, Tenant
from usage.period import Period
from usage.reports.runs import runs_begun
from usage.reports.totals import calls_in

GROWTH = 10
MOST_GROWTH = {"cases": 3}
CALLS, RUNS = "/admin/usage/call/", "/admin/usage/run/"
WORKSPACE = f"/api/workspaces/{LARGEST_TENANT}/token-usage"
FLAT = {
    **{name: f"{WORKSPACE}/{name}" for name in ("summary", "explain", "cache?groupBy=day", "runs", "skill/review")},
    "spend": "/api/reports/spend?groupBy=day,model",
    "dashboard": "/admin/",
    "explore by day and model": "/admin/explore/?groupBy=day,baseModel",
    "calls of a skill that none has": "/api/calls?skillId=nope",
    "unpriced page": "/admin/unpriced/",
    "dashboard of the largest tenant": f"/admin/?tenant={LARGEST_TENANT}",
}
GROWING = {name: f"{WORKSPACE}/{name}" for name in ("anomalies", "cases", "retries", "what-if?model=gpt-4o-mini")}

# The summary's sums in one pass. It leaves the breakdowns and the averages to its reader, which favours it.
SUMMARY_FROM_CALLS = """
    SELECT skill_id, phase, provider, model, called_at >= %(half)s, count(*), count(DISTINCT run_id),
        count(*) FILTER (WHERE cost_usd IS NULL), sum(input_tokens), sum(output_tokens), sum(cost_usd)
    FROM usage_call WHERE tenant_id = %(tenant)s AND called_at >= %(start)s AND called_at < %(end)s
    GROUP BY 1, 2, 3, 4, 5
"""


def logged_in_client():
    client = Client(headers={"Host": "localhost"})
    client.force_login(User.objects.create_superuser("benchmark"))
    return client


def run(scale):
    few = int(200_000 * scale)
    client = logged_in_client()
    long_ago = timezone.now() - timedelta(days=80)
    store(call("needle", tenant=LARGEST_TENANT, skillId="rare", model="rare", userId="someone", calledAt=long_ago))
    # So that the skill report has a saving to work out.
    LLMModel.objects.filter(name="claude-haiku-4-5").update(tier="standard")
    fill_ledger(few)
    flat = FLAT | _admin_lists() | _browsing(long_ago)
    before = _times(client, flat | GROWING)
    fill_ledger(few * (GROWTH - 1), seed=2)
    after = _times(client, flat | GROWING)
    yield Figure("summary from the calls", _summary_from_calls(), "ms", after["summary"], "the route", at_least=20)
    for name in after:
        limit = 2 if name in flat else MOST_GROWTH.get(name, GROWTH)
        yield Figure(f"{name}, {few * GROWTH:,} calls", after[name], "ms", before[name], f"{few:,}", at_most=limit)
    tenant, period = Tenant.objects.get(slug=LARGEST_TENANT), Period.parse()
    for name, path in GROWING.items():
        own = runs_begun(period, tenant) if name == "anomalies" else calls_in(period, tenant)
        read = most_rows_read(client, path)
        # PostgreSQL rounds the counts of parallel scans.
        yield Figure(f"{name}, largest scan", read, "rows", own.count(), "the tenant's period", at_most=1.001)


def _browsing(long_ago):
    """The admin's filters, searches and drill-down pages."""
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


def _admin_lists():
    ours = (model._meta for model in admin.site._registry if model._meta.app_label in ("usage", "backfill"))
    return {
        f"list of {meta.verbose_name_plural}": reverse(f"admin:{meta.app_label}_{meta.model_name}_changelist")
        for meta in ours
    }


def _times(client, paths):
    def fetch(path):
        assert client.get(path, follow=True).status_code == 200, path

    return {name: median_ms(lambda path=path: fetch(path), 9) for name, path in paths.items()}


def _summary_from_calls():
    period = Period.parse("30d", None, None)
    tenant = Tenant.objects.get(slug=LARGEST_TENANT)
    bounds = {"tenant": tenant.id, "start": period.start, "end": period.end, "half": period.second_half_starts}
    with connection.cursor() as cursor:
        return median_ms(lambda: cursor.execute(SUMMARY_FROM_CALLS, bounds), 5)


def most_rows_read(client, path):
    """By one scan of the calls or the runs, as PostgreSQL reports it."""
    with CaptureQueriesContext(connection) as captured:
        client.get(path)
    counts = [0]
    with connection.cursor() as cursor:
        for query in captured.captured_queries:
            if query["sql"].lstrip("( \n").startswith(("SELECT", "WITH")):
                cursor.execute(f"EXPLAIN (ANALYZE, FORMAT JSON) {query['sql']}")
                counts += _rows_read(cursor.fetchone()[0][0]["Plan"])
    return max(counts)


def _rows_read(node):
    if node.get("Relation Name") in ("usage_call", "usage_run"):
        dropped = sum(count for name, count in node.items() if name.startswith("Rows Removed"))
        yield (node["Actual Rows"] + dropped) * node["Actual Loops"]
    for child in node.get("Plans", ()):
        yield from _rows_read(child)
