"""The alerts of budgets: one for each limit and period, whether a call or a reservation reaches it first."""

from collections.abc import Collection, Sequence
from decimal import Decimal

from django.db import transaction
from django.urls import reverse

from usage.alerts.raising import raise_alert
from usage.budgets.estimates import Estimate
from usage.budgets.standings import Standing, standings_of
from usage.ledger.entry import Entry
from usage.models.alerts import Kind, Severity
from usage.period import midnight, today
from usage.replies import plain


def alert_on_new_spend(entries: Sequence[Entry]) -> None:
    """Once these calls are committed, check the budgets that they count in."""
    month = midnight(today().replace(day=1))
    if tenant_ids := {entry.tenant_id for entry in entries if entry.called_at >= month}:
        # After the commit it can neither hold up other writers nor fail the batch. `check_budgets` covers a crash.
        transaction.on_commit(lambda: alert_on_spend(tenant_ids), robust=True)


def alert_on_spend(tenant_ids: Collection[int] | None = None) -> None:
    """Look at what these tenants, or all, have used."""
    for standing in standings_of(tenant_ids):
        soft, hard = standing.budget.soft_limit, standing.budget.hard_limit
        if soft is not None and standing.used and standing.used >= soft:
            alert_on_soft_limit(standing)
        if hard is not None and standing.used and standing.used >= hard:
            _alert(Kind.BUDGET_HARD, standing, hard, "has reached the hard limit", standing.held)


def alert_on_soft_limit(standing: Standing, newly_held: Decimal | int = 0) -> None:
    limit = standing.budget.soft_limit
    _alert(Kind.BUDGET_SOFT, standing, limit, "has reached the soft limit", standing.held + newly_held)


def alert_on_refusal(standing: Standing, estimate: Estimate) -> None:
    budget = standing.budget
    amount = estimate.in_unit_of(budget)
    event = f"was refused {'a request' if amount is None else budget.readably(amount)} by the hard limit"
    _alert(Kind.BUDGET_HARD, standing, budget.hard_limit, event, standing.held)


def _alert(kind: Kind, standing: Standing, limit: Decimal, event: str, held: Decimal) -> None:
    budget = standing.budget
    raise_alert(
        kind,
        Severity.CRITICAL if kind == Kind.BUDGET_HARD else Severity.WARNING,
        standing.tenant_id,
        f"{standing.tenant} {event} of its {budget.title}, {budget.exactly(limit)}: {budget.readably(standing.used)} "
        f"used and {budget.readably(held)} held. It resets on {standing.resets_at:%Y-%m-%d} at 00:00 UTC.",
        # A limit that was raised and is reached again is news.
        cause=f"budget {budget.id}: {plain(limit)} {budget.unit} in the {budget.period} of {standing.began_at.date()}",
        link=reverse("admin:usage_budget_change", args=[budget.id]),
    )
