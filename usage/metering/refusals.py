"""Claude's refusals. One that comes before any output is billed only in some categories."""

import re
from typing import Any

from usage.metering.usage_objects import objects

FALLBACKS = "fallbacks"
"""In a fragment, why each model declined before the one that answered. Release 0.2 did not keep it."""
NO_CATEGORY = "none"
UNSTATED = "unstated"
"""The category of a refusal whose details did not reach us."""
FREE_CATEGORIES = (NO_CATEGORY, "cyber", "cryptanalysis", "general_harms")
BILLED_CATEGORIES = ("bio", "frontier_llm", "reasoning_extraction")

_WITH_CLASSIFIERS = re.compile(r"claude-(fable|mythos|(opus|sonnet|haiku)-[5-9](?!\d))")
_IN_FRAGMENT = re.compile(r'"refusal":"([^"]+)"')


def refusal_before_output(fragment_text: str, output_tokens: int | None) -> str:
    """The category of such a refusal, or "" for any other call."""
    found = None if output_tokens else _IN_FRAGMENT.search(fragment_text)
    return found[1] if found else ""


def may_refuse(model: str) -> bool:
    """Whether a classifier may stop the model before any output, and hand the request to another."""
    return _WITH_CLASSIFIERS.search(model) is not None


def fell_back(usage: dict[str, Any]) -> bool:
    """Whether Anthropic's usage object shows that another model took the request over."""
    return any(each.get("type") == "fallback_message" for each in objects(usage.get("iterations")))
