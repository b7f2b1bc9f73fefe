"""Calls above their tenant's warning threshold: each is stored with recommendations, and logged."""

import logging
from collections.abc import Sequence
from datetime import timedelta

from django.utils import timezone

from usage import exactjson
from usage.diagnostics.payloads import call_recommendations
from usage.diagnostics.thresholds import InForce, in_force
from usage.formatting import dollars, grouped
from usage.ledger.entry import DRY_RUN, Entry
from usage.models.calls import Status
from usage.models.thresholds import Thresholds

logger = logging.getLogger(__name__)

NEWS = timedelta(hours=24)
"""A call older than this is history: it raises no alert, and gets no line of its own in the log."""


def tokens_of(entry: Entry) -> int:
    """A call's tokens as the totals count them, so none for a cache hit."""
    return 0 if entry.status == Status.CACHE_HIT else (entry.input_tokens or 0) + (entry.output_tokens or 0)


def diagnose(entries: Sequence[Entry], thresholds: InForce | None = None) -> None:
    if not entries:
        return
    thresholds = thresholds or in_force({entry.tenant_id for entry in entries})
    # An ordinary call costs only this one comparison.
    lowest = min(each.call_tokens_warning for each in thresholds.each)
    large = [entry for entry in entries if (entry.input_tokens or 0) + (entry.output_tokens or 0) > lowest]
    history, since = [], timezone.now() - NEWS
    for entry in large:
        own, tokens = thresholds.of(entry.tenant_id), tokens_of(entry)
        if tokens <= own.call_tokens_warning:
            continue
        summary = exactjson.loads(entry.payload_summary) if entry.payload_summary else None
        advice = call_recommendations(tokens, summary, own)
        entry.recommendations = exactjson.dumps(advice)
        if entry.job_id == DRY_RUN:
            continue
        if entry.called_at >= since:
            _log(entry, own, advice)
        else:
            history.append(entry)
    if history:
        largest = _described(max(history, key=tokens_of))
        logger.warning(
            "[TOKEN ALERT] Older calls above the threshold in this batch: %d. The largest: %s.", len(history), largest
        )


def _log(entry: Entry, thresholds: Thresholds, advice: list[str]) -> None:
    if tokens_of(entry) > thresholds.call_tokens_critical:
        level, name, limit = logging.ERROR, "critical", thresholds.call_tokens_critical
    else:
        level, name, limit = logging.WARNING, "warning", thresholds.call_tokens_warning
    line = "[TOKEN ALERT] Large %s, above the %s threshold of %s: %r"
    logger.log(level, line, _described(entry), name, grouped(limit), advice)


def _described(entry: Entry) -> str:
    # Quoted, so that a line break in a caller's name does not start a line of the log.
    names = f"{entry.external_id!r} (tenant {entry.tenant!r}, skill {entry.skill_id!r})"
    step = entry.step_name or entry.phase
    place = f" in step {step!r}" if step else ""
    cost = "an unknown amount" if entry.cost_usd is None else dollars(entry.cost_usd)
    return f"call {names} used {grouped(tokens_of(entry))} tokens{place} and cost {cost}"
