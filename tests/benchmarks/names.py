"""Pages for a tenant whose 50,000 calls each have a name of their own, against one whose calls share a few."""

from tests.benchmarks.harness import Figure, batches, generated_calls, median_ms, settle
from tests.benchmarks.reports import logged_in_client
from usage.sources.ingest import ingest

# By tenant, the field in which each call has its own name.
CROWDED = {"phases": "phase", "users": "userId"}
PLAIN = "plain"


def run(scale):
    count, client = int(50_000 * scale), logged_in_client()
    dashboard = _fill_and_time(client, count, PLAIN, "/admin/?period=90d")
    for tenant, field in CROWDED.items():
        crowded = _fill_and_time(client, count, tenant, f"/admin/?period=90d&tenant={tenant}", field)
        yield Figure(f"dashboard with {count:,} {tenant}", crowded, "ms", dashboard, "with a few", at_most=5)


def _fill_and_time(client, count, tenant, path, field=None):
    for batch in batches(generated_calls(count), 5000):
        for call in batch:
            call["tenant"] = tenant
            if field:
                call[field] = call["id"]
        assert ingest(batch).accepted == len(batch)
    settle()

    def fetch():
        assert client.get(path).status_code == 200

    return median_ms(fetch, 9)
