"""Counts that a caller gives under our own names, in `usage` or flat."""

from typing import Any

from usage.metering.counts import Counts, Reading
from usage.metering.units import RARE_UNITS

USUAL_COUNTS = {
    "inputTokens": "input",
    "outputTokens": "output",
    "cacheReadTokens": "cache_read",
    "cacheWriteTokens": "cache_write",
    "cacheWrite1hTokens": "cache_write_1h",
    "reasoningTokens": "reasoning",
    "webSearches": "web_searches",
}
_RARE_COUNTS = {spec.count_field: unit for unit, spec in RARE_UNITS.items() if unit not in ("reasoning", "request")}
_TOTAL = "totalTokens"
COUNT_FIELDS = (*USUAL_COUNTS, *_RARE_COUNTS, _TOTAL)


def counts_as_given(usage: dict[str, int]) -> Counts | None:
    usual: dict[str, Any] = {USUAL_COUNTS[name]: value for name, value in usage.items() if name in USUAL_COUNTS}
    if not usage:
        return None
    if len(usual) == len(usage):
        return Counts(**usual)
    rare = {_RARE_COUNTS[name]: value for name, value in usage.items() if name in _RARE_COUNTS and value}
    if not (usual or rare):
        return None
    return Counts(**usual, other=rare or None)


def take_given_counts(reading: Reading, usage: dict[str, int]) -> None:
    """A total supplies the side that is missing. One that contradicts its parts flags the call."""
    total = usage.get(_TOTAL)
    reading.unread, reading.incomplete = (), False
    if total:
        usage = _with_missing_side(usage, total)
        if usage.get("inputTokens", 0) + usage.get("outputTokens", 0) != total:
            reading.unread = (_TOTAL,)
    reading.counts = counts_as_given(usage)


def _with_missing_side(usage: dict[str, int], total: int) -> dict[str, int]:
    for given, missing in (("inputTokens", "outputTokens"), ("outputTokens", "inputTokens")):
        if given in usage and missing not in usage:
            return usage | {missing: max(total - usage[given], 0)}
    return usage
