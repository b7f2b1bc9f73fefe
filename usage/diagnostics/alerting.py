"""The alerts that calls raise as they arrive. A runaway repeats itself, so the cause is the skill and not the call."""

import logging
from collections.abc import Sequence

from django.db import connection, transaction
from django.urls import reverse
from django.utils import timezone

from usage import exactjson
from usage.alerts.raising import raise_alert
from usage.diagnostics.large_calls import NEWS, tokens_of
from usage.diagnostics.thresholds import InForce, in_force
from usage.formatting import dollars, grouped
from usage.ledger.entry import Entry
from usage.ledger.table import PAIRS, pairs
from usage.models import Run
from usage.models.alerts import Kind, Severity
from usage.models.calls import UnpricedReason

logger = logging.getLogger(__name__)

_NO_PRICE = UnpricedReason.NO_PRICE.value


def alert_on_recent_calls(entries: Sequence[Entry]) -> None:
    since = timezone.now() - NEWS
    recent = [entry for entry in entries if entry.called_at >= since]
    if not recent:
        return
    # The alerts commit with the calls, so a crash loses none. If they fail, only they are rolled back.
    try:
        with transaction.atomic():
            alert_on_calls(recent)
    except Exception:
        logger.exception("Could not raise the alerts for a batch of calls.")


def alert_on_calls(entries: Sequence[Entry]) -> None:
    """The entries are written, and their runs include them."""
    thresholds = in_force({entry.tenant_id for entry in entries})
    _critical_calls(entries, thresholds)
    _critical_runs(entries, thresholds)
    _unpriced_models(entries)


def _skill_and_day(entry: Entry) -> str:
    return f"{entry.called_at:%Y-%m-%d} {entry.skill_id}"


def _critical_calls(entries: Sequence[Entry], thresholds: InForce) -> None:
    large = sorted((entry for entry in entries if entry.recommendations), key=tokens_of)
    for (tenant_id, cause), entry in {(entry.tenant_id, _skill_and_day(entry)): entry for entry in large}.items():
        limit = thresholds.of(tenant_id).call_tokens_critical
        if tokens_of(entry) > limit:
            cost = "" if entry.cost_usd is None else f" and cost {dollars(entry.cost_usd)}"
            message = (
                f"Call {entry.external_id} of {_owner(entry)} used {grouped(tokens_of(entry))} tokens{cost}. "
                f"A call is critical above {grouped(limit)} tokens."
            )
            page = reverse("admin:usage_call_change", args=[entry.id])
            raise_alert(Kind.CRITICAL_CALL, Severity.CRITICAL, tenant_id, message, cause=cause, link=page)


def _critical_runs(entries: Sequence[Entry], thresholds: InForce) -> None:
    touched = {(entry.tenant_id, entry.run_id, entry.skill_id): entry for entry in entries}
    lowest = min(each.run_tokens_critical for each in (thresholds.default, *thresholds.overrides.values()))
    for run in _runs_above(lowest, {key[:2] for key in touched}):
        entry, own = touched.get((run.tenant_id, run.run_id, run.skill_id)), thresholds.of(run.tenant_id)
        told_as_a_call = run.calls == 1 and run.total_tokens > own.call_tokens_critical
        if entry and run.total_tokens > own.run_tokens_critical and not told_as_a_call:
            cost = "" if run.unpriced_calls else f" and cost {dollars(run.cost_usd)}"
            message = (
                f"Run {run.run_id} of {_owner(entry)} has used {grouped(run.total_tokens)} tokens{cost} so far. "
                f"A run is critical above {grouped(own.run_tokens_critical)} tokens."
            )
            cause, page = _skill_and_day(entry), reverse("admin:usage_run_change", args=[run.id])
            raise_alert(Kind.CRITICAL_RUN, Severity.CRITICAL, run.tenant_id, message, cause=cause, link=page)


def _runs_above(tokens: int, keys: set[tuple[int, str]]) -> list[Run]:
    """Of the runs with these tenants and ids, largest first."""
    with connection.cursor() as cursor:
        # OFFSET keeps it one look-up a key, whatever the statistics say.
        cursor.execute(
            f"""
            SELECT run.id FROM {PAIRS} key (tenant, id), LATERAL (
                SELECT id FROM usage_run
                WHERE tenant_id = key.tenant AND run_id = key.id AND input_tokens + output_tokens > %s OFFSET 0
            ) run
            """,
            [*pairs(keys), tokens],
        )
        ids = [row[0] for row in cursor.fetchall()]
    return sorted(Run.objects.filter(id__in=ids), key=lambda run: -run.total_tokens) if ids else []


def _unpriced_models(entries: Sequence[Entry]) -> None:
    unpriced = {
        (entry.tenant_id, entry.provider, entry.model, entry.called_at.month): entry
        for entry in entries
        if entry.unpriced_reason == _NO_PRICE
    }
    for entry in unpriced.values():
        provider = f" ({entry.provider})" if entry.provider else ""
        message = (
            f"Tenant {entry.tenant} is using {entry.model}{provider}, which has no price, so its calls are missing "
            "from costs and from budgets in dollars. Add a price, then reprice them."
        )
        cause = f"{entry.called_at:%Y-%m} {exactjson.dumps([entry.provider, entry.model])}"
        page = reverse("unpriced", query={"tenant": entry.tenant})
        raise_alert(Kind.UNPRICED_MODEL, Severity.WARNING, entry.tenant_id, message, cause=cause, link=page)


def _owner(entry: Entry) -> str:
    return f"skill {entry.skill_id} in tenant {entry.tenant}" if entry.skill_id else f"tenant {entry.tenant}"
