"""Asking the budgets before a call: holding room for it, or only checking that there is some."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import NamedTuple
from uuid import uuid4

from django.db import connection, transaction
from django.utils import timezone

from usage.budgets.alerting import alert_on_spend
from usage.budgets.estimates import Estimate
from usage.budgets.holds import add_holds, remove_hold
from usage.budgets.in_force import Spender
from usage.budgets.labels import OTHER_LABELS
from usage.budgets.replies import Admission, Refusal, Verdict
from usage.budgets.room import Room
from usage.budgets.similar_tenants import warn_of_similar_tenants
from usage.db.prepared import execute_often
from usage.hashing import fingerprint
from usage.ledger.batch import tenant_ids
from usage.ledger.rollups import id_array
from usage.live.group_commit import WaitingLine
from usage.models import Reservation, Tenant
from usage.models.tenants import find_tenant

logger = logging.getLogger(__name__)

DEFAULT_TTL = timedelta(minutes=10)
MAX_TTL = timedelta(days=7)
# With a tenant's id, this is an advisory lock's key. The tenant's row would not do: an import locks it for a batch.
_LOCK_SPACE = 402
_SETTINGS = """
    set_config('synchronous_commit', 'off', true), set_config('enable_seqscan', 'off', true),
    set_config('jit', 'off', true), set_config('plan_cache_mode', 'force_generic_plan', true)
"""
# A tenant that is being merged still has its slug, but no longer takes reservations.
_IS_NOT_MERGING = "NOT EXISTS (SELECT FROM usage_formerslug WHERE slug = usage_tenant.slug)"


_UNSEEN = 0
"""The id for a tenant that does not exist yet, and so has spent nothing."""


class _Request(NamedTuple):
    tenant: str
    estimate: Estimate
    ttl: timedelta
    spender: Spender
    """Its tenant's id is known only once the request has its turn."""


def reserve(
    tenant: str,
    estimate: Estimate,
    ttl: timedelta = DEFAULT_TTL,
    user_id: str = "",
    skill_id: str = "",
    labels: Mapping[str, object] | None = None,
) -> Admission | Refusal:
    """`labels` has the call's other labels under the API's names, such as `runId` and `tags`."""
    return _line.submit(tenant, _Request(tenant, estimate, ttl, _spender(estimate, user_id, skill_id, labels or {})))


def check(
    tenant: str, estimate: Estimate, user_id: str, skill_id: str, labels: Mapping[str, object]
) -> Verdict | Refusal:
    """What `reserve` would answer now. It holds nothing, waits for nobody, and creates no tenant."""
    found, now = find_tenant(tenant), timezone.now()
    spender = _spender(estimate, user_id, skill_id, labels)._replace(tenant_id=found.pk if found else _UNSEEN)
    room = Room(found.slug if found else tenant, [spender], now)
    room.measure(now)
    outcome = room.decide(spender, estimate)
    if found:
        with _failing_quietly():
            room.note_asks_and_refusals(found.pk)
            room.alert_on_refusals()
    return outcome


def release(reservation_id: str, only_tenant: Tenant | None = None, only_user: str = "") -> bool:
    """Returns whether there was such a reservation."""
    tenant_id = remove_hold(reservation_id, only_tenant.id if only_tenant else None, only_user)
    if tenant_id is None:
        return False
    # An alert that this hold raised may have lost its cause.
    alert_on_spend([tenant_id])
    return True


def hold_up_reservations(tenant_ids: Collection[int]) -> None:
    """Wait for these tenants' reservations, and keep new ones waiting until this transaction ends."""
    with connection.cursor() as cursor:
        for tenant_id in sorted(tenant_ids):
            cursor.execute("SELECT pg_advisory_xact_lock(%s, %s)", [_LOCK_SPACE, tenant_id])


def _spender(estimate: Estimate, user_id: str, skill_id: str, labels: Mapping[str, object]) -> Spender:
    others = [(label.level, name) for label in OTHER_LABELS for name in label.of_request(labels, estimate)]
    return Spender(_UNSEEN, user_id, skill_id, tuple(others))


def _reserve_in_turn(requests: Sequence[_Request]) -> list[Admission | Refusal]:
    """Decide one tenant's requests one after the other, in one transaction."""
    with _turn(requests[0].tenant) as tenant_id:
        requests = [each._replace(spender=each.spender._replace(tenant_id=tenant_id)) for each in requests]
        room = Room(requests[0].tenant, {request.spender for request in requests}, timezone.now())
        _lock_shared_limits(room.shared_hard_limits)
        room.measure(now := timezone.now())
        outcomes = [_decide(room, request, now) for request in requests]
        admitted = [(each, to) for each, to in zip(outcomes, requests, strict=True) if isinstance(each, Admission)]
        if admitted:
            add_holds([_hold(admission, request.spender) for admission, request in admitted])
        room.note_asks_and_refusals(tenant_id)
        room.note_admissions()
    # After the transaction, so that other requests do not wait for it.
    with _failing_quietly():
        room.alert_on_soft_limits()
        room.alert_on_refusals()
        if not any(allowance.budget.tenant_id for allowance in room.allowances):
            warnings = warn_of_similar_tenants([tenant_id]).values()
            for admission, _ in admitted:
                admission.warnings += warnings
    return outcomes


@contextmanager
def _failing_quietly() -> Iterator[None]:
    """The caller gets its answer, whatever becomes of the alerts."""
    try:
        yield
    except Exception:
        logger.exception("Could not raise the alerts for some reservations.")


_line = WaitingLine(_reserve_in_turn)


@contextmanager
def _turn(tenant: str) -> Iterator[int]:
    """A transaction in which nobody else reserves for the tenant with this slug. Yields the tenant's id."""
    while True:
        with transaction.atomic():
            tenant_id = _lock(tenant)
            # A merge that began while we waited has taken the tenant's budgets elsewhere.
            if _takes_reservations(tenant_id):
                yield tenant_id
                return


def _takes_reservations(tenant_id: int) -> bool:
    with connection.cursor() as cursor:
        execute_often(cursor, f"SELECT FROM usage_tenant WHERE id = %s AND {_IS_NOT_MERGING}", [tenant_id])
        return cursor.rowcount > 0


def _lock(tenant: str) -> int:
    """Wait for the tenant's other reservations. The next statement sees all that they committed."""
    # The commit does not wait for the disk, or the tenant's requests would queue behind one flush each. If
    # PostgreSQL crashes, the holds of its last moment are lost. Their calls still count when they arrive.
    lock = f"SELECT id, pg_advisory_xact_lock(%s, id), {_SETTINGS} FROM usage_tenant"
    with connection.cursor() as cursor:
        execute_often(cursor, f"{lock} WHERE slug = %s AND {_IS_NOT_MERGING}", [_LOCK_SPACE, tenant])
        while not cursor.rowcount:
            cursor.execute(f"{lock} WHERE id = %s", [_LOCK_SPACE, tenant_ids([tenant])[tenant]])
        return cursor.fetchone()[0]


def _lock_shared_limits(limits: Iterable[object]) -> None:
    """Wait for other tenants' reservations under the same limits.

    These locks come after the tenant's and always in one order, so reservations cannot deadlock.
    """
    if keys := sorted(map(fingerprint, limits)):
        with connection.cursor() as cursor:
            execute_often(cursor, "SELECT pg_advisory_xact_lock(key) FROM unnest(%s::bigint[]) key", [id_array(keys)])


def _decide(room: Room, request: _Request, now: datetime) -> Admission | Refusal:
    estimate = request.estimate
    verdict = room.decide(request.spender, estimate)
    if isinstance(verdict, Refusal):
        return verdict
    warnings = room.warnings_of_other_units(request.spender, estimate) + verdict.warnings
    return Admission(uuid4(), verdict.state, now + request.ttl, estimate.cost_usd, estimate.tokens, warnings)


def _hold(admission: Admission, spender: Spender) -> Reservation:
    labels = defaultdict(list)
    for level, name in spender.other_labels:
        labels[level].append(name)
    return Reservation(
        id=admission.id,
        tenant_id=spender.tenant_id,
        cost_usd=admission.estimated_cost_usd,
        tokens=admission.estimated_tokens,
        expires_at=admission.expires_at,
        user_id=spender.user_id,
        skill_id=spender.skill_id,
        labels=dict(labels) or None,
    )
