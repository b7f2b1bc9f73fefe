"""Writing reservations. Only this module does, so that their totals always follow.

Adding up thousands of reservations for every request would be slow, so they are also summed by the ten seconds in which
they expire. A sum stops counting when its time comes, and so never needs resetting. Calls that settle write to rows of
their own, which keeps a reservation from waiting for the ledger's commit.
"""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from django.db import connection, transaction
from django.db.models import QuerySet
from django.utils import timezone

from usage import exactjson
from usage.db.prepared import execute_often
from usage.ledger.entry import Entry
from usage.ledger.table import PAIRS, pairs
from usage.models import Ask, HeldTotal, RefusedRequest, Reservation
from usage.models.calls import Status

STEP_SECONDS = 10
_REMEMBERED = timedelta(days=32)
_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_COLUMNS = ("id", "tenant_id", "cost_usd", "tokens", "expires_at", "user_id", "skill_id", "labels")


def _totals_follow(rows: str, sign: str = "", settled: bool = False) -> str:
    """SQL that adds the reservations in a table to their totals. The order keeps two writers from deadlocking."""
    return f"""
        INSERT INTO usage_heldtotal AS total (tenant_id, expiring_from, skill_id, settled, cost_usd, tokens)
        SELECT tenant_id, date_bin('{STEP_SECONDS} seconds', expires_at, 'epoch'), skill_id, {settled},
            {sign}coalesce(sum(cost_usd), 0), {sign}coalesce(sum(tokens), 0)
        FROM {rows} GROUP BY 1, 2, 3 ORDER BY 1, 2, 3
        ON CONFLICT (tenant_id, expiring_from, skill_id, settled)
        DO UPDATE SET cost_usd = total.cost_usd + excluded.cost_usd, tokens = total.tokens + excluded.tokens
    """


_ADD = f"""
    WITH added AS (
        INSERT INTO usage_reservation ({", ".join(_COLUMNS)})
        SELECT {", ".join(_COLUMNS)} FROM json_populate_recordset(NULL::usage_reservation, %s::json) RETURNING *
    ) {_totals_follow("added")}
"""
_SETTLE = f"""
    WITH gone AS (
        DELETE FROM usage_reservation held USING {PAIRS} named (tenant, id)
        WHERE held.id = named.id::uuid AND held.tenant_id = named.tenant RETURNING held.*
    ), totals AS ({_totals_follow("gone", "-", settled=True)})
    SELECT tenant_id, id::text, cost_usd, tokens, user_id, skill_id, labels::text FROM gone
"""
_REMOVE = f"""
    WITH gone AS (
        DELETE FROM usage_reservation WHERE id = %(id)s AND tenant_id = coalesce(%(tenant)s, tenant_id)
            AND %(user)s IN ('', user_id) RETURNING *
    ), totals AS ({_totals_follow("gone", "-")})
    SELECT tenant_id FROM gone
"""
_MOVE = f"""
    WITH moved AS (UPDATE usage_reservation SET tenant_id = %(into)s WHERE tenant_id = %(from)s RETURNING *),
    emptied AS (DELETE FROM usage_heldtotal WHERE tenant_id = %(from)s)
    {_totals_follow("moved")}
"""


def next_step(now: datetime) -> datetime:
    """The next step's start. Totals from then on hold only live reservations; earlier ones are read one by one."""
    return now.replace(microsecond=0) + timedelta(seconds=STEP_SECONDS - now.second % STEP_SECONDS)


def add_holds(reservations: Sequence[Reservation]) -> None:
    rows = []
    for reservation in reservations:
        rows.append({column: getattr(reservation, column) for column in _COLUMNS})
    with connection.cursor() as cursor:
        execute_often(cursor, _ADD, [exactjson.dumps(rows)])


def remove_hold(reservation_id: str, only_tenant_id: int | None, only_user: str = "") -> int | None:
    """Delete a reservation. Returns its tenant's id, or None if there was no such reservation."""
    if not _ID.fullmatch(reservation_id):
        return None
    with connection.cursor() as cursor:
        cursor.execute(_REMOVE, {"id": reservation_id, "tenant": only_tenant_id, "user": only_user})
        row = cursor.fetchone()
    return row[0] if row else None


def move_holds(from_tenant_id: int, into_tenant_id: int) -> None:
    with connection.cursor() as cursor:
        cursor.execute(_MOVE, {"from": from_tenant_id, "into": into_tenant_id})


class _Settled(NamedTuple):
    cost_usd: Decimal | None
    tokens: int | None
    user_id: str
    skill_id: str
    labels: str | None

    def pass_labels_to(self, call: Entry) -> None:
        labels = exactjson.loads(self.labels or "{}")
        [case_id], [run_id] = labels.get("case", [""]), labels.get("run", [""])
        tags = dict(tag.split("=", 1) for tag in labels.get("tag", ()))
        call.take_spender(self.user_id, self.skill_id, case_id, run_id, tags)


def settle(calls: Iterable[Entry], to_write: Iterable[Entry] = ()) -> None:
    """End the reservations that these calls name. A call can settle only one of its own tenant.

    A row `to_write` that may have been billed for an unknown amount takes its reservation's estimate.
    """
    reserved = [call for call in calls if call.reservation_id and _ID.fullmatch(call.reservation_id)]
    reserved = _without_other_users(reserved)
    if not reserved:
        return
    with connection.cursor() as cursor:
        execute_often(cursor, _SETTLE, pairs(set(map(_named_by, reserved))))
        settled = {(tenant_id, id): _Settled(*terms) for tenant_id, id, *terms in cursor.fetchall()}
    rows = list(to_write)
    for call in (*reserved, *rows):
        if reservation := settled.get(_named_by(call)):
            reservation.pass_labels_to(call)
    for call in rows:
        if _may_have_been_billed(call) and (reservation := settled.pop(_named_by(call), None)):
            call.estimated_cost_usd, call.estimated_tokens = reservation.cost_usd, reservation.tokens


def _without_other_users(calls: list[Entry]) -> list[Entry]:
    """A user's key settles only that user's reservations."""
    named = [call.reservation_id for call in calls if call.from_users_key]
    if not named:
        return calls
    own = {(str(id), user) for id, user in Reservation.objects.filter(id__in=named).values_list("id", "user_id")}
    return [call for call in calls if not call.from_users_key or (call.reservation_id.lower(), call.user_id) in own]


def _named_by(call: Entry) -> tuple[int, str]:
    return call.tenant_id, call.reservation_id.lower()


def _may_have_been_billed(call: Entry) -> bool:
    return (call.cost_usd is None or call.input_tokens is None) and call.status in (Status.OK, Status.ABORTED)


def forget_expired() -> None:
    """Keep the tables small. Rows that others are writing are left for next time, so nothing can deadlock."""
    now = timezone.now()
    _delete_unlocked(Reservation.objects.filter(expires_at__lte=now))
    _delete_unlocked(HeldTotal.objects.filter(expiring_from__lte=now))
    _delete_unlocked(Ask.objects.filter(asked_at__lte=now - _REMEMBERED))
    _delete_unlocked(RefusedRequest.objects.filter(refused_at__lte=now - _REMEMBERED))


@transaction.atomic
def _delete_unlocked(rows: QuerySet[Any]) -> None:
    rows.filter(id__in=rows.select_for_update(skip_locked=True).values("id")).delete()
