"""An app under test: its tenant, its clients of the stand-in, and its view of the ledger."""

import os
import subprocess
import sys
import uuid
from decimal import Decimal
from pathlib import Path

import anthropic
import openai
import requests
from langchain_anthropic import ChatAnthropic
from langchain_openai import ChatOpenAI

from costtracker_client import Tracker
from tests.helpers import exact

ROOT = Path(__file__).parents[2]
PROMPT = "a private question"
MESSAGES = [{"role": "user", "content": PROMPT}]
GPT, CLAUDE = "gpt-4o-mini", "claude-haiku-4-5"
CHAT = {"model": GPT, "messages": MESSAGES}
MESSAGE = {"model": CLAUDE, "messages": MESSAGES, "max_tokens": 300}
# Per million tokens: 600 fresh at $0.15, 400 cached at $0.075, 200 out at $0.60.
GPT_COST = Decimal("0.00024")
# 300 fresh at $1, 400 read at $0.10, 200 written at $1.25, 100 written for an hour at $2, 200 out at $5.
CLAUDE_COST = Decimal("0.00179")
PATIENCE = 60


def consume(result):
    if hasattr(result, "__enter__"):
        with result as opened:
            list(opened.iter_lines() if hasattr(opened, "iter_lines") else opened)


class App:
    def __init__(self, live, provider, gateway):
        self.live, self.provider, self.gateway = live, provider, gateway
        self.tenant = f"client-{uuid.uuid4().hex[:12]}"
        self.trackers = []
        self.tracker = self.new_tracker()

    def new_tracker(self, url=None, api_key=None, **options):
        options.setdefault("budget_timeout", PATIENCE)
        self.trackers.append(Tracker(url or self.gateway.url, api_key or self.live.key, **options))
        return self.trackers[-1]

    def openai(self, kind=openai.OpenAI, **options):
        return kind(base_url=f"{self.provider.url}/v1", api_key="none", **options)

    def anthropic(self, kind=anthropic.Anthropic, **options):
        return kind(base_url=self.provider.url, api_key="none", **options)

    def gpt(self, model=GPT, **options):
        return self.openai(ChatOpenAI, model=model, **{"max_retries": 0, "stream_usage": True, **options})

    def claude(self, **options):
        return self.anthropic(ChatAnthropic, model=CLAUDE, **{"max_retries": 0, "max_tokens": 300, **options})

    def api(self, method, route, **options):
        headers = {"Authorization": f"Bearer {self.live.key}"}
        response = requests.request(method, f"{self.live.url}/api/{route}", headers=headers, timeout=60, **options)
        assert response.ok, response.text
        return exact(response.text)

    def stored(self, **filters):
        """Oldest first."""
        return self.api("GET", "calls", params={"tenant": self.tenant, "limit": 1000, **filters})["results"][::-1]

    def calls(self, **filters):
        for tracker in self.trackers:
            assert tracker.flush(PATIENCE)
            assert tracker.dropped == 0
        return self.stored(**filters)

    def column(self, *fields):
        return [call[fields[0]] if len(fields) == 1 else tuple(map(call.get, fields)) for call in self.calls()]

    def requests_made(self):
        """Each call's request, numbered in order of appearance."""
        ids = self.column("requestId")
        assert None not in ids
        return [list(dict.fromkeys(ids)).index(id) for id in ids]

    def set_budget(self, hard_limit, unit="usd"):
        self.api(
            "POST", "budgets", json={"tenant": self.tenant, "period": "month", "unit": unit, "hardLimit": hard_limit}
        )

    def budget(self):
        budgets = self.api("GET", "budgets", params={"tenant": self.tenant})["results"]
        return next(budget for budget in budgets if budget["tenant"] == self.tenant)

    def environment(self):
        return {
            "COSTTRACKER_URL": self.gateway.url,
            "COSTTRACKER_API_KEY": self.live.key,
            "TENANT": self.tenant,
        }

    def run_python(self, code, **variables):
        env = {**os.environ, **self.environment(), "PYTHONPATH": str(ROOT / "client"), **variables}
        done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done
