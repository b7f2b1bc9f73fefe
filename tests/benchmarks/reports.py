"""Reports and admin pages with 2,000,000 calls stored, against themselves with 200,000."""

from django.contrib import admin
from django.contrib.auth.models import User
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.urls import reverse

from tests.benchmarks.harness import LARGEST_TENANT, Figure, fill_ledger, median_ms
from usage.models import Tenant
from usage.reports.period import Period

GROWTH = 10
WORKSPACE = f"/api/workspaces/{LARGEST_TENANT}/token-usage"
FLAT = {
    **{name: f"{WORKSPACE}/{name}" for name in ("summary", "explain", "cache?groupBy=day", "runs", "skill/review")},
    "spend": "/api/reports/spend?groupBy=day,model",
    "dashboard": "/admin/",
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


def run(scale):
    few = int(200_000 * scale)
    client = Client(headers={"Host": "localhost"})
    client.force_login(User.objects.create_superuser("benchmark"))
    flat = FLAT | _admin_lists()
    fill_ledger(few)
    before = _times(client, flat | GROWING)
    fill_ledger(few * (GROWTH - 1), seed=2)
    after = _times(client, flat | GROWING)
    yield Figure("summary from the calls", _summary_from_calls(), "ms", after["summary"], "the route", at_least=20)
    for name in after:
        limit = 2 if name in flat else GROWTH
        yield Figure(f"{name}, {few * GROWTH:,} calls", after[name], "ms", before[name], f"{few:,}", at_most=limit)
    for name, path in GROWING.items():
        yield Figure(f"{name}: whole tables of calls or runs read", _scans(client, path), "scans", at_most=0)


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


def _scans(client, path):
    """Sequential scans in the plans of a route's queries."""
    with CaptureQueriesContext(connection) as captured:
        client.get(path)
    plans = []
    with connection.cursor() as cursor:
        for query in captured.captured_queries:
            if query["sql"].lstrip().startswith(("SELECT", "WITH")):
                cursor.execute(f"EXPLAIN {query['sql']}")
                plans += [line for (line,) in cursor.fetchall()]
    assert plans
    return sum(f"Seq Scan on {table} " in line for line in plans for table in ("usage_call", "usage_run"))
