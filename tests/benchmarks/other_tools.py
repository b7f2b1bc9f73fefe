"""What Prometheus and a warehouse read, for 1,000 tenants, with 100,000 calls and with ten times as many."""

from django.utils import timezone

from tests.benchmarks.harness import Figure, fill_with, generated_calls, median_ms
from tests.benchmarks.reports import logged_in_client
from usage.models import Budget

TENANTS = 1000


def run(scale):
    few, client = int(100_000 * scale), logged_in_client()
    Budget.objects.create(period="month", hard_limit=1000)
    _fill(few, seed=1)
    before = _times(client)
    _fill(few * 9, seed=2)
    for name, milliseconds in _times(client).items():
        yield Figure(f"{name}, {few * 10:,} calls", milliseconds, "ms", before[name], "a tenth of them", at_most=2)


def _fill(count, seed):
    now, calls = timezone.now(), enumerate(generated_calls(count, seed))
    fill_with(call | {"tenant": f"tenant-{number // 3 % TENANTS}", "calledAt": now} for number, call in calls)


def _times(client):
    def get(path):
        assert client.get(path).status_code == 200

    paths = {
        "/metrics": "/metrics",
        "A first page of updatedSince": "/api/calls?updatedSince=2020-01-01",
        "The same for one tenant": "/api/calls?updatedSince=2020-01-01&tenant=tenant-7",
        "updatedSince with nothing new": f"/api/calls?updatedSince={timezone.now():%Y-%m-%dT%H:%M:%S.%f}",
    }
    return {name: median_ms(lambda path=path: get(path)) for name, path in paths.items()}
