"""Responses from public bug reports, which release 0.1.0 priced wrongly or not at all."""

from decimal import Decimal
from pathlib import Path

import pytest

from tests.backfill.helpers import command
from tests.helpers import assert_ledger_agrees, exact
from usage import pipeline, values
from usage.ledger.entry import Entry
from usage.models import Call
from usage.prices.saving import post_prices

FOLDER = Path(__file__).with_name("cases")
CASES = exact((FOLDER / "misread-responses.json").read_text())
# The columns that release 0.1.0 stored for each.
STORED = exact((FOLDER / "stored-by-0.1.0.json").read_text())
COSTS = {case["name"]: Decimal(case["costUsd"]) for case in CASES}


@pytest.fixture
def prices(catalogue):
    assert post_prices([price for case in CASES for price in case["prices"]], "a test").rejected == []


def test_each_has_its_counts_and_its_cost_and_no_flag(prices, api):
    assert api.post("/api/calls", [call for case in CASES for call in case["calls"]]).body["rejected"] == []
    calls = {call["id"]: call for call in api.get("/api/calls", limit=100).body["results"]}
    for case in CASES:
        call = calls[case["name"]]
        assert (call["id"], call["costUsd"], call["flags"]) == (case["name"], COSTS[case["name"]], [])
        assert case["usage"].items() <= call["usage"].items(), case["name"]


def test_repricing_corrects_those_that_0_1_0_stored_wherever_it_kept_enough(prices):
    entries = []
    for case in CASES:
        called_at = values.moment(case["calls"][0]["calledAt"])
        entry = Entry(called_at, "api", case["name"], tenant="acme", provider_assumed=None, **STORED[case["name"]])
        entry.seal()
        entry.settle(None)
        entries.append(entry)
    pipeline.store(entries)

    command("reprice", "--apply")
    wrong = {name for name, cost in Call.objects.values_list("external_id", "cost_usd") if cost != COSTS[name]}
    # It kept nothing of the first two, no label of the region, and no mark of the batch.
    assert wrong == {"anthropic-batch-line", "mistral-ocr-pages", "inference-geo-us", "openai-batch-line"}
    assert command("reprice")["updatedCalls"] == 0
    assert_ledger_agrees()
