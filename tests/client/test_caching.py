import itertools
import math
import os
import random
import subprocess
import sys

import pytest
from langchain_core.embeddings import Embeddings
from langchain_core.messages import AIMessage, HumanMessage
from langchain_core.tools import tool
from pydantic import create_model

from costtracker_client import Tracker, calibrate_threshold, tool_aware_key
from tests.client.app import ROOT


def search(query: str) -> str:
    """Search the web."""


def search_with_limit(query: str, limit: int = 5) -> str:
    """Search the web."""


def test_the_key_is_the_same_in_other_processes():
    script = """
from costtracker_client import tool_aware_key
def search(query: str, missing=object()): "Search."
print(tool_aware_key([{"role": "user", "content": "hi"}], [search, {"name": "a", "enum": {"x", "y", "z"}}]))
"""
    env = {**os.environ, "PYTHONPATH": str(ROOT / "client")}
    keys = [subprocess.check_output([sys.executable, "-c", script], env=env | {"PYTHONHASHSEED": n}) for n in "12"]

    assert keys[0] == keys[1]
    assert len(keys[0].strip()) == 64


def test_the_key_differs_with_the_prompt_and_with_any_tool():
    toolsets = [
        [],
        [search],
        [search_with_limit],
        [search, search_with_limit],
        [tool(search)],
        [tool("search")(search_with_limit)],
        [tool("search", description="Search the wiki.")(search)],
        [create_model("Search", query=str)],
        [create_model("Search", query=int)],
        [{"name": "search"}],
    ]
    prompts = ["hi", "hi ", [HumanMessage("hi")], [AIMessage("hi")]]

    assert len({tool_aware_key(prompt, tools) for prompt in prompts for tools in toolsets}) == 40


def test_the_key_ignores_order_and_message_ids():
    assert tool_aware_key([HumanMessage("hi", id="1")], [tool(search), {"a": 1, "b": 2}]) == tool_aware_key(
        [HumanMessage("hi", id="2")], [{"b": 2, "a": 1}, tool(search)]
    )


def test_the_key_refuses_what_has_no_stable_form():
    with pytest.raises(TypeError, match="pass its JSON"):
        tool_aware_key("hi", [object()])


class Angles(Embeddings):
    """A query is a number: its cosine with the query "1"."""

    def embed_query(self, text):
        return [3 * float(text), 3 * math.sqrt(1 - float(text) ** 2)]

    def embed_documents(self, texts):
        return [self.embed_query(text) for text in texts]


def pairs(alike, unlike):
    return [("1", str(cosine), same) for same, cosines in ((True, alike), (False, unlike)) for cosine in cosines]


def test_calibration_picks_the_lowest_threshold_under_two_percent():
    result = calibrate_threshold(pairs([0.82, 0.88, 0.9, 0.97], [0.5] * 95 + [0.81, 0.81, 0.85, 0.87, 0.93]), Angles())

    rates = {row.similarity: (row.hit_rate, row.false_positive_rate) for row in result.thresholds}
    assert (len(rates), rates[0.8], rates[0.87], rates[0.88], rates[0.95]) == (
        16,
        (1, 0.05),
        (0.75, 0.02),
        (0.75, 0.01),
        (0.25, 0),
    )
    assert (result.recommended.similarity, result.recommended.distance) == (0.88, 0.12)
    assert result.advice == "Use similarity 0.88 (distance 0.12): 75.0% hits, 1.0% false positives."


def test_calibration_says_when_no_threshold_is_safe_or_the_pairs_are_too_few():
    unsafe = calibrate_threshold(pairs([0.99], [0.96, 0.5]), Angles())

    assert unsafe.recommended is None
    assert "No threshold from 0.80 to 0.95 is safe" in str(unsafe)
    assert "too few" in calibrate_threshold(pairs([0.99], [0.5]), Angles()).advice
    assert "no pair hits" in calibrate_threshold(pairs([0.6], [0.5]), Angles()).advice
    with pytest.raises(ValueError, match="some of each"):
        calibrate_threshold(pairs([0.9], []), Angles())


def test_one_cache_hit_in_a_hundred_is_handed_over_for_review(closed_url, monkeypatch):
    monkeypatch.setattr(random, "random", itertools.cycle(n / 100 for n in range(100)).__next__)
    hits = []
    with Tracker(closed_url, "key", review_cache_hit=hits.append, flush_interval=600) as tracker:
        for number in range(200):
            tracker.record(prompt="asked")
            tracker.record(status="cacheHit", prompt=str(number), response="cached")

    assert [(hit.prompt, hit.response) for hit in hits] == [("0", "cached"), ("100", "cached")]
