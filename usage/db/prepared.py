"""Statements that live traffic runs for every request. Planning one takes several times as long as running it."""

import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from django.db import connection
from django.db.backends.utils import CursorWrapper

from usage.db.connections import is_pooled
from usage.hashing import fingerprint
from usage.live.limits import is_live

PLAN_SECONDS = 3.0
"""A plan that was made for an empty table may read all of it, and a burst fills one long before autovacuum comes by."""

# Every statement of the ledger has an index. Statistics lag behind an import, and would pick a scan instead.
PLAN_BY_INDEX = "SET LOCAL enable_seqscan = off; SET LOCAL jit = off"
PLAN_ONCE = "SET LOCAL plan_cache_mode = force_generic_plan"

_LONGEST_TEXT = 1500
_PLACEHOLDER = re.compile(r"%(?:\((\w+)\))?s")


@dataclass
class _Session:
    prepared: set[str] = field(default_factory=set)
    planned_at: float = field(default_factory=time.monotonic)


_sessions: WeakKeyDictionary[Any, _Session] = WeakKeyDictionary()


class _Prepared(NamedTuple):
    prepare: str
    execute: str


def execute_often(
    cursor: CursorWrapper, statement: str, parameters: Sequence[Any] | Mapping[str, Any], *, by_index: bool = False
) -> None:
    """Execute a statement whose text seldom changes. Small live requests reuse its plan; jobs plan it each time.

    With `by_index`, it is planned outside a transaction as it is under a tenant's lock: once, and with no scans.
    """
    if not (is_live() and _is_small(parameters) and _can_prepare()):
        cursor.execute(statement, parameters)
        return
    prepared, session = _prepared(statement), _sessions.setdefault(connection.connection, _Session())
    if time.monotonic() - session.planned_at > PLAN_SECONDS:
        cursor.execute("DISCARD PLANS")
        session.planned_at = time.monotonic()
    if prepared.execute not in session.prepared:
        cursor.execute(prepared.prepare)
        session.prepared.add(prepared.execute)
    if connection.in_atomic_block or not by_index:
        cursor.execute(prepared.execute, parameters)
        return
    # Statements that are sent together are one transaction.
    cursor.execute(f"{PLAN_BY_INDEX}; {PLAN_ONCE}; {prepared.execute}", parameters)
    cursor.set_result(-1)


def _is_small(parameters: Sequence[Any] | Mapping[str, Any]) -> bool:
    """A large batch is worth a plan of its own."""
    values = parameters.values() if isinstance(parameters, Mapping) else parameters
    return all(len(str(value)) < _LONGEST_TEXT for value in values if isinstance(value, str | list))


def _can_prepare() -> bool:
    """Through a pooler the next transaction may have another session, and psycopg's own preparing would drop ours."""
    return not is_pooled() and connection.connection.prepare_threshold is None


@lru_cache(maxsize=256)
def _prepared(statement: str) -> _Prepared:
    placeholders: list[str] = []

    def numbered(found: re.Match[str]) -> str:
        if found[1] and found[0] in placeholders:
            return f"${placeholders.index(found[0]) + 1}"
        placeholders.append(found[0])
        return f"${len(placeholders)}"

    name, text = f"costtracker_{fingerprint(statement) % 2**64:x}", _PLACEHOLDER.sub(numbered, statement)
    return _Prepared(f"PREPARE {name} AS {text}", f"EXECUTE {name} ({', '.join(placeholders)})")
