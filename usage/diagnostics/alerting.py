"""The alerts that calls raise as they arrive. A runaway repeats itself, so the cause is the skill and not the call."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

from django.db import connection, transaction
from django.urls import reverse
from django.utils import timezone

from usage import exactjson
from usage.alerts.raising import MANY, Finding, end_alerts, raise_sparingly, stored_cause
from usage.days import day_of
from usage.diagnostics.large_calls import NEWS, tokens_of
from usage.diagnostics.thresholds import InForce, in_force
from usage.formatting import dollars, grouped
from usage.ledger.entry import Entry
from usage.ledger.table import PAIRS, pairs
from usage.models import Alert, DailySpend, Run
from usage.models.alerts import Kind, Severity
from usage.models.budgets import month_of
from usage.models.calls import UnpricedReason

logger = logging.getLogger(__name__)

_NO_PRICE = UnpricedReason.NO_PRICE.value

Findings = dict[int, dict[str, Finding]]
"""By tenant id and cause."""


def alert_on_recent_calls(
    entries: Sequence[Entry], thresholds: InForce | None = None, largest_run: int | None = None
) -> None:
    """`largest_run` is the tokens of the largest of the entries' runs, if the caller knows them."""
    since = timezone.now() - NEWS
    recent = [entry for entry in entries if entry.called_at >= since]
    if not recent:
        return
    if thresholds and largest_run is not None and _are_ordinary(recent, thresholds, largest_run):
        return
    # The alerts commit with the calls, so a crash loses none. If they fail, only they are rolled back.
    try:
        with transaction.atomic():
            alert_on_calls(recent, thresholds)
    except Exception:
        logger.exception("Could not raise the alerts for a batch of calls.")


def _are_ordinary(entries: Sequence[Entry], thresholds: InForce, largest_run: int) -> bool:
    if any(entry.recommendations or entry.unpriced_reason == _NO_PRICE for entry in entries):
        return False
    return largest_run <= _lowest_critical_run(thresholds)


def _lowest_critical_run(thresholds: InForce) -> int:
    return min(each.run_tokens_critical for each in thresholds.each)


def alert_on_calls(entries: Sequence[Entry], thresholds: InForce | None = None) -> None:
    """Call this after the entries are written, so that their runs include them."""
    thresholds = thresholds or in_force({entry.tenant_id for entry in entries})
    _critical_calls(entries, thresholds)
    _critical_runs(entries, thresholds)
    _unpriced_models(entries)


def _skill_and_day(entry: Entry) -> str:
    return f"{day_of(entry.called_at)} {entry.skill_id}"


def _critical_calls(entries: Sequence[Entry], thresholds: InForce) -> None:
    findings: Findings = defaultdict(dict)
    large = [entry for entry in entries if entry.recommendations]
    for entry in sorted(large, key=tokens_of, reverse=True):
        limit = thresholds.of(entry.tenant_id).call_tokens_critical
        if tokens_of(entry) > limit:
            _note(findings, entry, _critical_call(entry, limit))
    _raise_all(Kind.CRITICAL_CALL, Severity.CRITICAL, findings)


def _critical_call(entry: Entry, limit: int) -> Finding:
    cost = "" if entry.cost_usd is None else f" and cost {dollars(entry.cost_usd)}"
    message = (
        f"Call {entry.external_id} of {_owner(entry)} used {grouped(tokens_of(entry))} tokens{cost}. "
        f"A call is critical above {grouped(limit)} tokens."
    )
    return Finding(_skill_and_day(entry), message, reverse("admin:usage_call_change", args=[entry.id]))


def _critical_runs(entries: Sequence[Entry], thresholds: InForce) -> None:
    touched = {(entry.tenant_id, entry.run_id, entry.skill_id): entry for entry in entries}
    findings: Findings = defaultdict(dict)
    for run in _runs_above(_lowest_critical_run(thresholds), {key[:2] for key in touched}):
        entry, own = touched.get((run.tenant_id, run.run_id, run.skill_id)), thresholds.of(run.tenant_id)
        told_as_a_call = run.calls == 1 and run.total_tokens > own.call_tokens_critical
        if entry and run.total_tokens > own.run_tokens_critical and not told_as_a_call:
            _note(findings, entry, _critical_run(run, entry, own.run_tokens_critical))
    _raise_all(Kind.CRITICAL_RUN, Severity.CRITICAL, findings)


def _critical_run(run: Run, entry: Entry, limit: int) -> Finding:
    cost = "" if run.unpriced_calls else f" and cost {dollars(run.cost_usd)}"
    message = (
        f"Run {run.run_id} of {_owner(entry)} has used {grouped(run.total_tokens)} tokens{cost} so far. "
        f"A run is critical above {grouped(limit)} tokens."
    )
    return Finding(_skill_and_day(entry), message, reverse("admin:usage_run_change", args=[run.id]))


def _runs_above(tokens: int, keys: set[tuple[int, str]]) -> list[Run]:
    """The runs with these tenant and run ids that used more than `tokens`, largest first."""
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
    unpriced = {}
    for entry in entries:
        if entry.unpriced_reason == _NO_PRICE:
            unpriced[entry.tenant_id, entry.provider, entry.model, entry.called_at.month] = entry
    findings: Findings = defaultdict(dict)
    for entry in unpriced.values():
        _note(findings, entry, _unpriced_model(entry))
    _raise_all(Kind.UNPRICED_MODEL, Severity.WARNING, findings)


def _unpriced_model(entry: Entry) -> Finding:
    provider = f" ({entry.provider})" if entry.provider else ""
    message = (
        f"Tenant {entry.tenant} is using {entry.model}{provider}, which has no price, so its calls are missing "
        "from costs and from budgets in dollars. Add a price, then reprice them."
    )
    cause = _model_and_month(entry.provider, entry.model, entry.called_at)
    return Finding(cause, message, reverse("unpriced", query={"tenant": entry.tenant}))


def _model_and_month(provider: str, model: str, day: date) -> str:
    return f"{day:%Y-%m} {exactjson.dumps([provider, model])}"


def end_alerts_of_priced_models() -> None:
    """End each alert of an unpriced model once that tenant's calls of that month have their costs, or are gone."""
    alerts_by_month = defaultdict(list)
    for alert in Alert.objects.filter(kind=Kind.UNPRICED_MODEL, ended_at=None, tenant__isnull=False):
        with suppress(ValueError):
            alerts_by_month[alert.tenant_id, date.fromisoformat(f"{alert.cause[:7]}-01")].append(alert)
    ended = []
    for (tenant_id, month), alerts in alerts_by_month.items():
        days = DailySpend.objects.filter(tenant=tenant_id, day__gte=month, day__lt=month_of(month)[1])
        models = days.filter(unpriced_reason=_NO_PRICE).values_list("provider", "model").distinct()
        causes = {stored_cause(_model_and_month(provider, model, month)) for provider, model in models}
        for alert in alerts:
            if alert.cause not in causes and not (causes and alert.cause.endswith(MANY)):
                ended.append(alert.id)
    end_alerts(Alert.objects.filter(id__in=ended))


def _note(findings: Findings, entry: Entry, finding: Finding) -> None:
    findings[entry.tenant_id].setdefault(finding.cause, finding)


def _raise_all(kind: Kind, severity: Severity, findings: Findings) -> None:
    for tenant_id, by_cause in findings.items():
        raise_sparingly(kind, severity, tenant_id, list(by_cause.values()))


def _owner(entry: Entry) -> str:
    return f"skill {entry.skill_id} in tenant {entry.tenant}" if entry.skill_id else f"tenant {entry.tenant}"
