"""Spend by user and by tag, on 2,000,000 calls with 50,000 users and 3 tags a call."""

from django.db import connection

from tests.benchmarks.harness import (
    LARGEST_TENANT,
    Figure,
    fill_with,
    generated_calls,
    median_ms,
    with_users_and_tags,
)
from tests.benchmarks.reports import logged_in_client, most_rows_read
from usage.models import Tenant
from usage.period import Period
from usage.reports.totals import calls_in

SPEND = f"/api/reports/spend?tenant={LARGEST_TENANT}&period=30d"
FROM_TOTALS = {
    "top users": ("groupBy=userId&limit=20", "user_id"),
    "spend by a tag": ("groupBy=tag:feature", "tags ->> 'feature'"),
}
FROM_CALLS = ("groupBy=hour", "groupBy=userId,tag:team&limit=20", "groupBy=stepName&tag:environment=staging")
GROUP_BY = """
    SELECT {}, count(*), count(*) FILTER (WHERE cost_usd IS NULL), sum(input_tokens), sum(output_tokens), sum(cost_usd)
    FROM usage_call WHERE tenant_id = %s AND called_at >= %s AND called_at < %s GROUP BY 1 ORDER BY 6 DESC LIMIT 20
"""
LEDGER_BYTES = "SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables WHERE relname LIKE 'usage%'"


def run(scale):
    count, before = int(2_000_000 * scale), _one(LEDGER_BYTES)
    fill_with(with_users_and_tags(generated_calls(count), max(int(50_000 * scale), 1)))
    yield Figure("a call on disk", float(_one(LEDGER_BYTES) - before) / count, "bytes")
    client, tenant, period = logged_in_client(), Tenant.objects.get(slug=LARGEST_TENANT), Period.parse("30d")

    def fetch(query):
        assert client.get(f"{SPEND}&{query}").status_code == 200

    for name, (query, column) in FROM_TOTALS.items():
        route = median_ms(lambda query=query: fetch(query), 9)
        plain = median_ms(lambda column=column: _one(GROUP_BY.format(column), [tenant.id, period.start, period.end]), 5)
        yield Figure(f"{name}, by a GROUP BY over the calls", plain, "ms", route, "the route", at_least=5)
    own = calls_in(period, tenant).count()
    for query in FROM_CALLS:
        yield Figure(query, median_ms(lambda query=query: fetch(query), 3), "ms")
        read = most_rows_read(client, f"{SPEND}&{query}")
        # PostgreSQL rounds the counts of parallel scans.
        yield Figure(f"{query}, largest scan", read, "rows", own, "the tenant's period", at_most=1.001)


def _one(query, parameters=None):
    with connection.cursor() as cursor:
        cursor.execute(query, parameters)
        return cursor.fetchone()[0]
