"""Checking budgets after spend and reservations. Each limit alerts once a period, unless its cause ends and recurs."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from decimal import Decimal

from django.db import connection, transaction
from django.db.models import QuerySet
from django.urls import reverse
from django.utils import timezone
from django.utils.text import capfirst

from usage.alerts.raising import end_alerts, raise_alert
from usage.budgets.asks import tenants_that_asked
from usage.budgets.estimates import Estimate
from usage.budgets.in_force import (
    LEVELS_IN_USE,
    Spender,
    allowances_for,
    own_and_pooled_allowances,
    spenders_of,
)
from usage.budgets.overview import in_detail
from usage.budgets.standings import Standing, standings_for, standings_of, words_for_reset
from usage.days import day_of
from usage.db.prepared import execute_often
from usage.ledger.entry import Entry
from usage.ledger.rollups import id_array
from usage.models import Alert, Budget
from usage.models.alerts import Kind, Severity
from usage.models.budgets import ALL_CALLS, month_of, week_of
from usage.period import midnight, today
from usage.replies import plain

# Spend that reaches a limit alerts with the plain cause, and reservations add one of these suffixes. Holds come and go
# all the time, so each suffix alerts once a period, and none silences a later alert for real spend.
_HELD = ", with holds"
_REFUSED = ", refused with room left"
_OVERSIZED = ", refused as larger than the limit"

_REACHED = {Kind.BUDGET_SOFT: "has reached the soft limit", Kind.BUDGET_HARD: "has reached the hard limit"}
# An alert is not ended by the end of its period, so those of short periods are left out by their age.
_LIVE = """
    SELECT tenant_id, kind, cause FROM usage_alert WHERE kind IN ('budgetSoft', 'budgetHard') AND ended_at IS NULL
        AND (created_at > %(since)s OR cause ~ ' in the (quarter|year|total) of ')
"""
_LIVE_OF_TENANTS = f"{_LIVE} AND (tenant_id = ANY(%(ids)s::int[]) OR tenant_id IS NULL)"
# Most tenants have no budget by label and no alert, and many have no budget at all.
_LEVELS_AND_ALERTS = f"SELECT ARRAY({LEVELS_IN_USE}), EXISTS ({_LIVE_OF_TENANTS})"
_LONGEST_SHORT_PERIOD = timedelta(days=32)

_Live = set[tuple[int | None, str, str]]
"""The tenant, kind and cause of some alerts. Those of a budget that tenants share have no tenant."""


def alert_on_new_spend(entries: Sequence[Entry]) -> None:
    """Once these calls are committed, check the budgets that they count in."""
    if not entries:
        return
    tenant_ids = {call.tenant_id for call in entries}
    # The runs and cases of an imported past are over, and need no alerts.
    since = midnight(min(month_of(today())[0], week_of(today())[0]))
    recent = [call for call in entries if call.called_at >= since]
    # After the commit the check can neither hold up other writers nor fail the batch. `check_budgets` covers a crash.
    transaction.on_commit(lambda: alert_on_spend(tenant_ids, recent), robust=True)


def alert_on_spend(tenant_ids: Collection[int] | None = None, calls: Sequence[Entry] = ()) -> None:
    """Check the budgets for all these tenants' calls, and for the labels of `calls`.

    With None, check every budget but those for each name.
    """
    if tenant_ids is not None:
        _check_tenants(tenant_ids, calls)
        return
    live = _live_causes(None)
    standings = standings_of(None)
    _end_alerts_of_lifted_budgets(live, [(standing.tenant_id, standing.budget) for standing in standings])
    for standing in standings:
        if standing.is_measured:
            _check(standing, live)


def _check_tenants(tenant_ids: Collection[int], calls: Sequence[Entry]) -> None:
    with connection.cursor() as cursor:
        parameters = {"ids": id_array(tenant_ids), "since": _short_periods_began()}
        execute_often(cursor, _LEVELS_AND_ALERTS, parameters, by_index=True)
        levels, has_alerts = cursor.fetchone()
    if not levels:
        return
    live = _live_causes(tenant_ids) if has_alerts else set()
    spenders = {Spender(tenant_id) for tenant_id in tenant_ids}
    if calls and (labels := set(levels) - {ALL_CALLS}):
        spenders |= spenders_of(calls, labels)
    now = timezone.now()
    for standing in standings_for(allowances_for(spenders, now), spenders, now):
        _check(standing, live)


def _live_causes(tenant_ids: Collection[int | None] | None) -> _Live:
    """The budget alerts not yet ended. Read them before the standings, or a newer alert would seem causeless."""
    ids = id_array(filter(None, tenant_ids or ()))
    with connection.cursor() as cursor:
        cursor.execute(_LIVE if tenant_ids is None else _LIVE_OF_TENANTS, {"ids": ids, "since": _short_periods_began()})
        return set(cursor.fetchall())


def _short_periods_began() -> datetime:
    return timezone.now() - _LONGEST_SHORT_PERIOD


def _alerts_of(tenant_id: int | None) -> QuerySet[Alert]:
    return Alert.objects.filter(tenant=tenant_id) if tenant_id else Alert.objects.filter(tenant=None)


def _check(standing: Standing, live: _Live) -> None:
    for kind, limit in _limits(standing):
        cause = _cause(standing, limit)
        told_of_spend = (standing.tenant_id, kind, cause) in live
        told_of_holds = (standing.tenant_id, kind, cause + _HELD) in live
        if _is_spent(standing, limit):
            if not (told_of_spend or told_of_holds):
                _alert(kind, standing, limit, _REACHED[kind], standing.held, note=_if_nothing_stops(kind, standing))
                live.add((standing.tenant_id, kind, cause))
        elif not standing.budget.is_for_each and (told_of_spend or told_of_holds):
            alerts = _alerts_of(standing.tenant_id).filter(kind=kind)
            if told_of_spend:
                end_alerts(alerts.filter(cause=cause))
            if told_of_holds and standing.used + standing.held < limit:
                end_alerts(alerts.filter(cause=cause + _HELD), may_return=False)


def _if_nothing_stops(kind: Kind, standing: Standing) -> str:
    if kind != Kind.BUDGET_HARD or standing.was_asked_by(tenants_that_asked([standing.budget.pk], standing.at)):
        return ""
    return " Nothing stops these calls, since they do not ask first. The budget's page says how they can."


def end_outdated_alerts(tenant_ids: Collection[int] | None = None, only: Budget | None = None) -> None:
    """After spend was corrected or a limit was changed: end this period's alerts whose limits are no longer reached."""
    live, now = _live_causes(tenant_ids), timezone.now()
    if not live:
        return
    allowances = own_and_pooled_allowances([tenant_id for tenant_id, _, _ in live], now)
    _end_alerts_of_lifted_budgets(live, [(allowance.owner_id, allowance.budget) for allowance in allowances])
    alerted = {(tenant_id, cause.partition(":")[0]) for tenant_id, _, cause in live}
    chosen = [each for each in allowances if (each.owner_id, _budget_cause(each.budget)) in alerted]
    by_limit = defaultdict(list)
    for standing in in_detail([each for each in chosen if only in (None, each.budget)], 1, now):
        by_limit[standing.tenant_id, standing.budget.pk].append(standing)
    for standings in by_limit.values():
        _end_unless_still_so(standings)


def _end_unless_still_so(standings: Sequence[Standing]) -> None:
    """The standings are those of one budget and tenant. Any one of them keeps the alerts for its own limits open."""
    first = standings[0]
    alerts = _alerts_of(first.tenant_id).filter(kind__in=_REACHED, created_at__gte=first.began_at)
    alerts = alerts.filter(cause__startswith=f"{_budget_cause(first.budget)}: ")
    still_so = set()
    for standing in standings:
        refuses = any(not standing.has_room_for(refusal.amount) for refusal in standing.refusals)
        for kind, limit in _limits(standing):
            if standing.used + standing.held >= limit or (refuses and kind == Kind.BUDGET_HARD):
                still_so.add((kind, _period_cause(standing, limit)))
    for kind, cause in still_so:
        alerts = alerts.exclude(kind=kind, cause__startswith=cause)
    end_alerts(alerts)


def _end_alerts_of_lifted_budgets(live: _Live, in_force: Iterable[tuple[int | None, Budget]]) -> None:
    """End the alerts of budgets that were deleted, and of defaults that no longer apply to the tenant."""
    causes = {(tenant_id, _budget_cause(budget)) for tenant_id, budget in in_force}
    for tenant_id, kind, cause in live:
        if (tenant_id, cause.partition(":")[0]) not in causes:
            end_alerts(_alerts_of(tenant_id).filter(kind=kind, cause=cause))


def alert_on_soft_limit(standing: Standing, newly_held: Decimal | int = 0) -> None:
    if (limit := standing.soft_limit) is not None:
        _alert_on_reservation(Kind.BUDGET_SOFT, standing, limit, _REACHED[Kind.BUDGET_SOFT], _HELD, newly_held)


def alert_on_refusal(standing: Standing, estimate: Estimate) -> None:
    if (limit := standing.hard_limit) is None:
        return
    amount = standing.amount_of(estimate)
    if amount is None or standing.used + standing.held >= limit:
        reason = _HELD
    else:
        reason = _OVERSIZED if amount > limit else _REFUSED
    refused = "a request" if amount is None else standing.budget.readably(amount)
    _alert_on_reservation(Kind.BUDGET_HARD, standing, limit, f"was refused {refused} by the hard limit", reason)


def _alert_on_reservation(
    kind: Kind, standing: Standing, limit: Decimal, event: str, reason: str, newly_held: Decimal | int = 0
) -> None:
    if standing.budget.is_for_each:
        # A refusal with room left must not silence the alert for the next user who really reaches the limit.
        reason = "" if reason == _HELD else _REFUSED
    elif _is_spent(standing, limit):
        if (standing.tenant_id, kind, _cause(standing, limit) + _HELD) in _live_causes([standing.tenant_id]):
            return
        reason = ""
    _alert(kind, standing, limit, event, standing.held + newly_held, reason)


def _limits(standing: Standing) -> Iterator[tuple[Kind, Decimal]]:
    if standing.soft_limit is not None:
        yield Kind.BUDGET_SOFT, standing.soft_limit
    if standing.hard_limit is not None:
        yield Kind.BUDGET_HARD, standing.hard_limit


def _is_spent(standing: Standing, limit: Decimal) -> bool:
    return standing.used > 0 and standing.used >= limit


def _budget_cause(budget: Budget) -> str:
    return f"budget {budget.id}"


def _period_cause(standing: Standing, limit: Decimal) -> str:
    """The cause includes the limit, so that a limit that was raised and is reached again alerts again."""
    budget = standing.budget
    period = f"the {budget.period} of {budget.span(day_of(standing.at))[0]}"
    return f"{_budget_cause(budget)}: {plain(limit)} {budget.unit} in {period}"


def _cause(standing: Standing, limit: Decimal) -> str:
    """A budget for each name alerts once a day, however many names reach its limit."""
    if standing.budget.is_for_each:
        return f"{_period_cause(standing, limit)}, on {day_of(standing.at)}"
    return _period_cause(standing, limit)


def _alert(
    kind: Kind, standing: Standing, limit: Decimal, event: str, held: Decimal, reason: str = "", note: str = ""
) -> None:
    budget = standing.budget
    who = standing.who
    if standing.name or budget.is_pooled:
        who = "The company as a whole" if budget.shared and not standing.name else capfirst(who)
    message = (
        f"{who} {event} of its {budget.title}, {budget.exactly(limit)}: {budget.readably(standing.used)} "
        f"used and {budget.readably(held)} reserved. {words_for_reset(standing.resets_at)}{note}"
    )
    if standing.rate_warning:
        message += f" {standing.rate_warning}"
    if budget.is_for_each:
        message += f" Other {budget.level}s that reach it today get no alert: the budget's page lists the nearest."
    severity = Severity.CRITICAL if kind == Kind.BUDGET_HARD else Severity.WARNING
    page = reverse("admin:usage_budget_change", args=[budget.id])
    raise_alert(kind, severity, standing.tenant_id, message, cause=_cause(standing, limit) + reason, link=page)
