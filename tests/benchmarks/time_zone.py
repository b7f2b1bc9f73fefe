"""Changing the time zone with 1,000,000 calls stored, beside live traffic, and reports before and after."""

import subprocess
import time
from contextlib import ExitStack

from tests.benchmarks.harness import (
    LARGEST_TENANT,
    Figure,
    fill_with,
    generated_calls,
    installation,
    measured_command,
    median_ms,
    settle,
    with_users_and_tags,
)
from tests.benchmarks.live import Server
from tests.benchmarks.reports import logged_in_client
from tests.installation import wait_for
from usage.billing.bills.invoices import put_invoice
from usage.ledger.history.regroup import unfinished_change

REPORTS = {
    "Spend by day and model": "/api/reports/spend?groupBy=day,model",
    "A tenant's week by hour": f"/api/reports/spend?groupBy=hour&period=7d&tenant={LARGEST_TENANT}",
    "A tenant's month by day and step": f"/api/reports/spend?groupBy=day,stepName&tenant={LARGEST_TENANT}",
    "A month against an invoice": "/api/reports/reconciliation?groupBy=month&period=lastMonth",
}


def run(scale):
    fill_with(with_users_and_tags(generated_calls(int(1_000_000 * scale))))
    put_invoice({"provider": "openai", "month": "lastMonth", "totalUsd": 1}, "test")
    client = logged_in_client()
    in_utc = _report_times(client)
    verifying, _ = measured_command("verify_ledger")
    seconds, megabytes = measured_command("set_time_zone", "America/Los_Angeles", "--apply")
    yield Figure("To Los Angeles", seconds, "s", verifying, "verify_ledger")
    yield Figure("Its memory", megabytes, "MB", at_most=300)
    for name, milliseconds in _report_times(client).items():
        yield Figure(name, milliseconds, "ms", in_utc[name], "in UTC")
    yield _live_traffic()


def _report_times(client):
    settle()

    def fetch(path):
        assert client.get(path).status_code == 200, path

    return {name: median_ms(lambda path=path: fetch(path), 7) for name, path in REPORTS.items()}


def _live_traffic():
    with ExitStack() as stack:
        server = Server(stack, installation())
        before = server.calls(10)
        changing = installation().start("set_time_zone", "Europe/Berlin", "--apply", stdout=subprocess.DEVNULL)
        wait_for(unfinished_change)
        time.sleep(1)
        during = server.calls(10)
        assert changing.poll() is None, "The change ended too soon: use a larger scale."
        assert changing.wait() == 0
    assert installation().json("verify_ledger")["ok"]
    return Figure("Single calls during a change", during, "a second", before, "without it", at_least=1 / 3)
