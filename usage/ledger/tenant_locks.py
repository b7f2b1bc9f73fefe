"""One tenant's writers take turns. Live traffic does not wait long for its turn, and jobs give way to it."""

import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from django.db import OperationalError, connection, transaction
from django.db.backends.utils import CursorWrapper
from psycopg.errors import LockNotAvailable

from usage.db.connections import refuse_failed_transaction
from usage.db.prepared import PLAN_BY_INDEX, PLAN_ONCE
from usage.errors import Overloaded
from usage.ledger.rollups import id_array
from usage.live.limits import LIVE_WAIT_SECONDS, is_live

# Once a request has waited for a tenant in vain, the next ones only try briefly. Otherwise a tenant that stays locked
# would take up every thread, and other tenants would wait too.
_BRIEF_WAIT_SECONDS = 0.05
# A job that kept live traffic waiting then pauses for so many times as long as it held the lock.
PAUSE_FACTOR = 1.5
_LONGEST_PAUSE_SECONDS = 3.0
# With a tenant's id, an advisory lock's key. Live writers take it shared, only to show a job that they are there.
_LIVE_SPACE = 403

_LOCK = "SELECT FROM usage_tenant WHERE id = ANY(%(ids)s::int[]) ORDER BY id FOR NO KEY UPDATE"
# PostgreSQL has room for only a few thousand advisory locks in all.
_FIRST_TENANTS = "unnest((%(ids)s::int[])[:50]) id"
_ANNOUNCE = f"SELECT pg_advisory_xact_lock_shared({_LIVE_SPACE}, id) FROM {_FIRST_TENANTS}"
_LIVE_ARE_WAITING = f"SELECT bool_or(NOT pg_try_advisory_xact_lock({_LIVE_SPACE}, id)) FROM {_FIRST_TENANTS}"
_PLAN_AS_USUAL = "SET LOCAL enable_seqscan TO DEFAULT"

# By tenant, when a request of this process last gave up waiting. Getting the lock removes the entry.
_given_up_at: dict[int, float] = {}


def prepare_transaction() -> None:
    """Set the planner options and lock time-out of `turn_of`, for a source that takes a lock of its own first."""
    with connection.cursor() as cursor:
        cursor.execute(f"{PLAN_BY_INDEX}; {_patience(LIVE_WAIT_SECONDS)}" if is_live() else PLAN_BY_INDEX)


def _patience(seconds: float) -> str:
    return f"SET LOCAL lock_timeout = {seconds * 1000:.0f}"


@contextmanager
def turn_of(tenant_ids: Collection[int]) -> Iterator[CursorWrapper]:
    turn = _live_turn if is_live() else _job_turn
    transaction_goes_on = connection.in_atomic_block
    with turn(tenant_ids) as cursor:
        yield cursor
        if transaction_goes_on:
            cursor.execute(_PLAN_AS_USUAL)
        else:
            refuse_failed_transaction()


def are_free(tenant_ids: Collection[int]) -> bool:
    """Whether nobody is writing to these tenants just now. Call it in a transaction. It keeps no lock."""
    if not tenant_ids:
        return True
    with connection.cursor() as cursor:
        probe = f"SAVEPOINT probe; {_LOCK} SKIP LOCKED; ROLLBACK TO probe; RELEASE probe"
        cursor.execute(probe, {"ids": id_array(tenant_ids)})
        cursor.nextset()
        return cursor.rowcount == len(set(tenant_ids))


class _TurnCameError(Exception):
    """Rolls a turn back. A commit would wait for the disk, and a released savepoint would wake no other writer."""


def wait_until_free(tenant_ids: Collection[int]) -> None:
    """Wait until nobody writes to these tenants, so that a source does not hold its own lock during a long wait."""
    with suppress(_TurnCameError), turn_of(tenant_ids):
        raise _TurnCameError


@contextmanager
def _live_turn(tenant_ids: Collection[int]) -> Iterator[CursorWrapper]:
    lock = f"{_patience(LIVE_WAIT_SECONDS)}; {_ANNOUNCE}; {_LOCK}"
    if any(map(_seems_stuck, tenant_ids)):
        lock = f"{_patience(_BRIEF_WAIT_SECONDS)}; {_ANNOUNCE}; {_LOCK}; {_patience(LIVE_WAIT_SECONDS)}"
    with transaction.atomic(), connection.cursor() as cursor:
        try:
            cursor.execute(f"{PLAN_BY_INDEX}; {PLAN_ONCE}; {lock}", {"ids": id_array(tenant_ids)})
        except OperationalError as error:
            if isinstance(error.__cause__, LockNotAvailable):
                _given_up_at.update(dict.fromkeys(tenant_ids, time.monotonic()))
                raise Overloaded from error
            raise
        for tenant_id in tenant_ids:
            _given_up_at.pop(tenant_id, None)
        yield cursor


def _seems_stuck(tenant_id: int) -> bool:
    given_up_at = _given_up_at.get(tenant_id)
    return given_up_at is not None and time.monotonic() - given_up_at < LIVE_WAIT_SECONDS


@contextmanager
def _job_turn(tenant_ids: Collection[int]) -> Iterator[CursorWrapper]:
    tenants = {"ids": id_array(tenant_ids)}
    # Inside another transaction the lock outlasts this block, and a pause would only keep everyone waiting.
    can_pause = not connection.in_atomic_block
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute(f"{PLAN_BY_INDEX}; {_LOCK}", tenants)
        began = time.monotonic()
        yield cursor
        gives_way = can_pause and _live_are_waiting(cursor, tenants)
    if gives_way:
        time.sleep(min((time.monotonic() - began) * PAUSE_FACTOR, _LONGEST_PAUSE_SECONDS))


def _live_are_waiting(cursor: CursorWrapper, tenants: dict[str, str]) -> bool:
    cursor.execute(_LIVE_ARE_WAITING, tenants)
    return bool(cursor.fetchone()[0])
