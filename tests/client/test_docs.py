"""The manual's examples, run in order as one program for each page."""

import re
from collections import Counter
from contextvars import Context

import pytest

from costtracker_client import Tracker
from tests.client.app import GPT_COST, ROOT
from tests.client.standins import Turn


@pytest.fixture
def follow(app, closed_url, monkeypatch):
    deepseek = {"DEEPSEEK_BASE_URL": f"{app.provider.url}/v1", "DEEPSEEK_API_KEY": "none"}
    for name, value in {**app.environment(), **deepseek, "LANGFUSE_BASE_URL": closed_url}.items():
        monkeypatch.setenv(name, value)
    # A busy machine may need longer than an app would wait.
    monkeypatch.setitem(Tracker.__init__.__kwdefaults__, "budget_timeout", 60)
    monkeypatch.setattr(Tracker.flush, "__defaults__", (60,))

    def run(page, examples=None):
        names = {}
        for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[:examples]:
            app.provider.usual = Turn(tool="look_up") if "max_calls=" in code else Turn()
            Context().run(exec, code.replace("acme", app.tenant), names)
        app.trackers.append(names["tracker"])
        return names

    return run


def test_the_readme_records_a_call(app, follow):
    follow("client/README.md")

    assert app.column("skillId", "costUsd") == [("triage", GPT_COST)]


def test_the_client_page_records_what_it_says(app, follow):
    follow("docs/client.md")

    assert app.column("skillId", "provider", "caseId") == [
        ("triage", "openai", None),
        ("deal-review", "openai", "81"),
        ("greet", "anthropic", None),
        ("greet", "deepseek", None),
        ("summarise", "cohere", None),
        ("summarise", "openai", None),
        ("research", "openai", "81"),
    ]
    assert None not in app.column("costUsd")
    assert app.calls(skillId="deal-review")[0]["payloadSummary"]["largestField"] == "deal_data"


def test_the_cost_controls_do_what_their_page_says(app, follow):
    names = follow("docs/cost-controls.md")

    made = {"support": 1, "retry": 1, "agent": 8, "chat": 1, "bulk": 2, "weekly-report": 2, "faq": 2}
    assert Counter(app.column("skillId")) == made
    assert names["outcome"] == "Handed to a person."
    assert [message.type for message in names["kept"][:2]] == ["system", "human"]
    assert app.calls(skillId="chat")[0]["truncated"] is True
    assert [call["status"] for call in app.calls(skillId="faq")] == ["ok", "cacheHit"]
    assert names["calibration"].recommended is None


def test_the_budget_example_handles_a_refusal(app, follow):
    app.set_budget("0.000001")

    assert follow("docs/cost-controls.md", 1)["answer"] == f"This service is paused until {app.budget()['resetsAt']}."
