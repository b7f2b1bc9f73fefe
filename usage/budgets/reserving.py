"""Holding room in a tenant's budgets for a call that is about to be made."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Literal
from uuid import UUID, uuid4

from django.db import connection, transaction
from django.db.backends.utils import CursorWrapper
from django.utils import timezone

from usage.budgets.alerting import alert_on_refusal, alert_on_soft_limit
from usage.budgets.estimates import Estimate
from usage.budgets.standings import Standing, standings_of
from usage.errors import shown
from usage.ledger.entry import Entry
from usage.ledger.recording import tenant_ids
from usage.ledger.table import PAIRS, pairs
from usage.models import Budget, Reservation, Tenant
from usage.replies import Reply

DEFAULT_TTL = timedelta(minutes=10)
MAX_TTL = timedelta(days=7)
# With a tenant's id, the key of an advisory lock. Not the tenant's row, which an import holds for a whole batch.
_LOCK_SPACE = 402
_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)


class Admission(Reply):
    id: UUID
    state: Literal["ok", "soft"]
    expires_at: datetime
    estimated_cost_usd: Decimal | None
    estimated_tokens: int | None
    warnings: list[str]


class Refusal(Reply):
    detail: str
    reason: Literal["hardLimit", "unpricedModel"]
    budget_id: int
    period: str
    unit: str
    used: Decimal
    held: Decimal
    hard_limit: Decimal | None
    resets_at: datetime


def reserve(tenant: str, estimate: Estimate, ttl: timedelta = DEFAULT_TTL) -> Admission | Refusal:
    # Alerts are raised after the transaction, so that the tenant's other requests do not wait for them.
    with transaction.atomic(), connection.cursor() as cursor:
        tenant_id = _lock(cursor, tenant)
        standings = standings_of([tenant_id])
        refusing = [standing for standing in standings if estimate.unpriced_model and standing.budget.refuse_unpriced]
        full = [standing for standing in standings if not _fits(standing, estimate)]
        admission = None if refusing or full else _hold(cursor, tenant_id, estimate, ttl)
    if admission:
        return _with_notices(admission, standings, estimate)
    if refusing:
        return _refusal(refusing[0], "unpricedModel", f"refuses {shown(estimate.unpriced_model)}, which has no price.")
    for standing in full:
        alert_on_refusal(standing, estimate)
    # Waiting for any earlier reset would not help the caller.
    last = max(full, key=lambda standing: (standing.resets_at, standing.share))
    return _refusal(last, "hardLimit", _shortfall(last, estimate))


def _lock(cursor: CursorWrapper, tenant: str) -> int:
    """Wait for the tenant's other reservations. The next statement sees all that they committed."""
    # The commit does not wait for the disk, or the tenant's requests would queue behind one flush each. If
    # PostgreSQL crashes, the holds of its last moment are lost. Their calls still count when they arrive.
    cursor.execute(
        "SELECT id, pg_advisory_xact_lock(%s, id), set_config('synchronous_commit', 'off', true) "
        "FROM usage_tenant WHERE slug = %s",
        [_LOCK_SPACE, tenant],
    )
    if row := cursor.fetchone():
        return row[0]
    tenant_ids([tenant])
    return _lock(cursor, tenant)


def _fits(standing: Standing, estimate: Estimate) -> bool:
    if standing.budget.hard_limit is None:
        return True
    room = standing.budget.hard_limit - standing.used - standing.held
    amount = estimate.in_unit_of(standing.budget)
    return room > 0 if amount is None else amount <= room


def _hold(cursor: CursorWrapper, tenant_id: int, estimate: Estimate, ttl: timedelta) -> Admission:
    admission = Admission(uuid4(), "ok", timezone.now() + ttl, estimate.cost_usd, estimate.tokens, [])
    cursor.execute(
        "INSERT INTO usage_reservation (id, tenant_id, cost_usd, tokens, expires_at) VALUES (%s, %s, %s, %s, %s)",
        [admission.id, tenant_id, estimate.cost_usd, estimate.tokens, admission.expires_at],
    )
    return admission


def _with_notices(admission: Admission, standings: list[Standing], estimate: Estimate) -> Admission:
    for standing in standings:
        budget = standing.budget
        amount = estimate.in_unit_of(budget)
        if amount is None:
            admission.warnings.append(_unmeasured(budget, estimate))
        if budget.soft_limit is not None and standing.used + standing.held + (amount or 0) >= budget.soft_limit:
            admission.state = "soft"
            alert_on_soft_limit(standing, amount or 0)
    return admission


def _unmeasured(budget: Budget, estimate: Estimate) -> str:
    in_usd = budget.unit == Budget.Unit.USD
    why = f" ({shown(estimate.unpriced_model)} has no price)" if in_usd and estimate.unpriced_model else ""
    return (
        f"The estimate cannot be put in {'USD' if in_usd else 'tokens'}{why}, so it holds nothing of the "
        f"{budget.title}. It was admitted because that budget has room left."
    )


def _shortfall(standing: Standing, estimate: Estimate) -> str:
    exactly, amount = standing.budget.exactly, estimate.in_unit_of(standing.budget)
    return (
        f"has no room {'left' if amount is None else f'for {exactly(amount)}'}: {exactly(standing.used)} used and "
        f"{exactly(standing.held)} held, of {exactly(standing.budget.hard_limit)}."
    )


def _refusal(standing: Standing, reason: Literal["hardLimit", "unpricedModel"], words: str) -> Refusal:
    budget = standing.budget
    return Refusal(
        detail=f"The {budget.title} of {standing.tenant} {words}",
        reason=reason,
        budget_id=budget.id,
        period=budget.period,
        unit=budget.unit,
        used=standing.used,
        held=standing.held,
        hard_limit=budget.hard_limit,
        resets_at=standing.resets_at,
    )


def release(reservation_id: str, only_tenant: Tenant | None = None) -> bool:
    """Returns whether there was such a reservation."""
    reachable = Reservation.objects.filter(tenant=only_tenant) if only_tenant else Reservation.objects.all()
    return bool(_ID.fullmatch(reservation_id) and reachable.filter(id=reservation_id).delete()[0])


def settle(calls: Iterable[Entry]) -> None:
    """End the reservations that these calls name. A call can settle only one of its own tenant."""
    named = {(call.tenant_id, text) for call in calls if (text := call.reservation_id) and _ID.fullmatch(text)}
    if not named:
        return
    with connection.cursor() as cursor:
        cursor.execute(
            f"DELETE FROM usage_reservation held USING {PAIRS} named (tenant, id) "
            "WHERE held.id = named.id::uuid AND held.tenant_id = named.tenant",
            pairs(named),
        )


def forget_expired() -> None:
    """Only to keep the table small. Rows that the ledger is settling are left to it, so the two cannot deadlock."""
    with transaction.atomic():
        expired = Reservation.objects.filter(expires_at__lte=timezone.now()).select_for_update(skip_locked=True)
        Reservation.objects.filter(id__in=expired.values("id")).delete()
