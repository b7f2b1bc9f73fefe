"""Ids for the rows of a file that have none: the same on every import, and different for equal rows of one file."""

import re
import sqlite3
from collections.abc import Sequence

from usage.compat.first_release import FirstReleaseRows
from usage.hashing import in_hex
from usage.ledger.destinations import destinations_of
from usage.ledger.entry import Entry
from usage.ledger.identity.ids import is_unique, rename
from usage.ledger.identity.stored_reports import Key, stored_reports
from usage.models.calls import Source, Status

_ROW = "row"
# Release 0.1 named these rows after the counts that it parsed, under `_ROW`.
_ROW_WITH_RESPONSE = "response"
DERIVED_KINDS = (_ROW, _ROW_WITH_RESPONSE)
_DERIVED_ID = re.compile(rf"({_ROW}|{_ROW_WITH_RESPONSE})--?\d+-[0-9a-f]{{16}}-\d+")


def is_derived(external_id: str) -> bool:
    return bool(_DERIVED_ID.fullmatch(external_id))


class RowIds:
    """Equal rows may be far apart, so every row is counted, in a scratch database that spills to disk."""

    def __init__(self) -> None:
        self._seen = sqlite3.connect("", check_same_thread=False)
        self._seen.execute("PRAGMA journal_mode = OFF")
        self._seen.execute(
            "CREATE TABLE seen (time, content, tenant, copies, PRIMARY KEY (time, content, tenant)) WITHOUT ROWID"
        )
        self._first_release = FirstReleaseRows()

    def derive(self, entry: Entry) -> str:
        """`entry.content_hash` is the digest of what the row says."""
        # With the time first, a file in order of time fills this table and the ledger's index in order too.
        second = int(entry.called_at.timestamp())
        copy = self._copy((second, entry.content_hash, entry.tenant))
        kind = _ROW_WITH_RESPONSE if entry.fragment else _ROW
        return f"{kind}-{second}-{in_hex(entry.content_hash)}-{copy}"

    def close(self) -> None:
        self._seen.close()

    def _copy(self, key: tuple[int, int, str]) -> int:
        if self._seen.execute("INSERT OR IGNORE INTO seen VALUES (?, ?, ?, 1)", key).rowcount:
            return 1
        same = "time = ? AND content = ? AND tenant = ?"
        self._seen.execute(f"UPDATE seen SET copies = copies + 1 WHERE {same}", key)
        return self._seen.execute(f"SELECT copies FROM seen WHERE {same}", key).fetchone()[0]

    def match_earlier_imports(self, entries: Sequence[Entry], *, tenant_by_other_name: bool = False) -> int:
        """Give entries the ids under which their rows were stored before. Returns how many keep the default tenant."""
        staying = self._first_release.match(entries, tenant_by_other_name=tenant_by_other_name)
        _take_response_ids(entries)
        return staying


def _take_response_ids(entries: Sequence[Entry]) -> None:
    """A row that gives a `responseId` is named by it, as in the API, unless it was stored before that was read."""
    named = [entry for entry in entries if _may_take_its_response_id(entry)]
    if not named:
        return
    tenant_ids = destinations_of({entry.tenant for entry in named}).ids
    keys = set()
    for entry in named:
        keys |= {(tenant_ids.get(entry.tenant, 0), each) for each in (entry.external_id, entry.response_id)}
    known = _stored_under(keys)
    for entry in named:
        tenant_id = tenant_ids.get(entry.tenant, 0)
        as_row = known.get((tenant_id, entry.external_id))
        is_stored_as_row = as_row and as_row.response_id in ("", entry.response_id)
        if (tenant_id, entry.response_id) in known or not is_stored_as_row:
            rename(entry, entry.response_id)


def _may_take_its_response_id(entry: Entry) -> bool:
    # A cache hit replays the response of the call that it saves, id and all.
    if not entry.response_id or entry.status == Status.CACHE_HIT:
        return False
    return is_unique(entry.response_id) and is_derived(entry.external_id)


def _stored_under(keys: set[Key]) -> dict[Key, Entry]:
    return {(report.tenant_id, report.external_id): report for report in stored_reports(Source.API.value, keys)}
