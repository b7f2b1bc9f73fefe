"""An app and a browser, as a real server meets them."""

from decimal import Decimal

import requests

from tests.helpers import call, exact
from tests.installation import wait_for

TENANTS = ("acme", "globex", "initech")
PRICE = {"provider": "acme-ai", "model": "m", "input": 3, "output": 15}
MISTYPED = PRICE | {"input": 30}
# 1,000 tokens in at $3 a million, and 100 out at $15.
COST = Decimal("0.0045")


class Caller:
    def __init__(self, url, key):
        self.url, self.headers = url, {"Authorization": f"Bearer {key}"}

    def get(self, path):
        return requests.get(self.url + path, headers=self.headers, timeout=60)

    def post(self, path, body=None):
        return requests.post(self.url + path, json=body, headers=self.headers, timeout=60)

    def start_repricing(self):
        assert self.post("/api/prices", PRICE).ok
        return self.post("/api/dashboard/reprice?dryRun=false&background=true").json()["url"]

    def outcome(self, job):
        wait_for(lambda: self.get(job).json()["finishedAt"])
        return exact(self.get(job).text)

    def store_mistyped(self, calls):
        assert self.post("/api/prices", MISTYPED).ok
        assert self.post("/api/calls", calls).json()["accepted"] == len(calls)


def numbered(number):
    """Neighbours share a run, a case and a request, so concurrent batches meet on every total."""
    shared = {"runId": f"r{number // 9}", "caseId": f"c{number // 50}", "requestId": f"q{number // 6}"}
    return call(f"call-{number}", tenant=TENANTS[number % 3], calledAt=f"2026-11-0{1 + number % 5}T10:00:00Z", **shared)


def log_in(url, password, username="admin"):
    browser = requests.Session()
    browser.get(f"{url}/admin/login/")
    form = {"username": username, "password": password, "csrfmiddlewaretoken": browser.cookies["csrftoken"]}
    return browser.post(f"{url}/admin/login/?next=/admin/", form)
