"""Finding the calls that a file's rows became when it was imported with other columns.

A row with no id is named after the fields that were read, so mapping one more column gives it a new name.
"""

import sqlite3
import weakref
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import product

from django.db import connection

from usage import exactjson
from usage.days import utc_midnight
from usage.hashing import fingerprint
from usage.ledger.destinations import destinations_of
from usage.ledger.entry import Entry
from usage.ledger.identity.stored_reports import Key, stored_reports
from usage.ledger.rollups import id_array
from usage.ledger.table import read_entries
from usage.metering.tiers import STANDARD
from usage.models.calls import Source, Status
from usage.sources.files.row_ids import DERIVED_KINDS, is_derived
from usage.sources.rest.fields import USUAL_COUNTS, entry_attributes

CLOCK_TIME = "clockTime"
_LABELS = entry_attributes(
    "model",
    "skillId",
    "runId",
    "phase",
    "stepName",
    "caseId",
    "userId",
    "requestId",
    "reservationId",
    "latencyMs",
    "promptChars",
    "responseChars",
    "truncated",
)
_FACTS = frozenset({*_LABELS, *USUAL_COUNTS, "provider", "serviceTier", "status", "reportedCostUsd", "metadata"})
# The facts that follow from a column of another name.
_GIVEN_BY = {
    "totalTokens": ("inputTokens", "outputTokens"),
    "usage": tuple(USUAL_COUNTS),
    "response": (*USUAL_COUNTS, "model", "provider", "serviceTier"),
    "skillRunId": ("runId",),
    "estimatedCostUsd": ("reportedCostUsd",),
}
_IDS = frozenset({"id", "responseId", "response"})
_READ_AT_ONCE = 2000

Facts = dict[str, object]
Moment = tuple[int, datetime]
"""A tenant's id and a time."""


@dataclass(frozen=True)
class Remapping:
    """How this reading of a file may differ from an earlier one."""

    added: frozenset[str]
    """The fields whose columns an earlier import may have left out."""
    dropped: frozenset[str]
    """The fields that an earlier import may have taken from the columns that this one leaves out."""
    default_tenant: str

    @classmethod
    def of(cls, added: Collection[str], read: Collection[str], ignores_columns: bool, tenant: str) -> "Remapping":
        dropped = _FACTS - _with_what_they_give(read) if ignores_columns else frozenset()
        return cls(_with_what_they_give(added), dropped, tenant)


def _with_what_they_give(fields: Collection[str]) -> frozenset[str]:
    return frozenset(fields).union(*(_GIVEN_BY.get(name, ()) for name in fields))


class RemappedRows:
    """Matches each stored call to one row at most. Unmatched calls wait in a scratch database that spills to disk."""

    def __init__(self, remapping: Remapping, job_id: int | None) -> None:
        self._remapping, self._job_id = remapping, job_id
        self._gaps: set[frozenset[str]] = set()
        """Each set of added fields that some stored call lacks."""
        self._scratch = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._scratch.close)
        self._scratch.executescript(
            """
            PRAGMA journal_mode = OFF;
            CREATE TABLE loaded (tenant, second, PRIMARY KEY (tenant, second)) WITHOUT ROWID;
            CREATE TABLE free (tenant, id, likeness, PRIMARY KEY (tenant, id, likeness)) WITHOUT ROWID;
            CREATE INDEX alike ON free (tenant, likeness);
            """
        )

    def replaced_by(self, entries: Sequence[Entry]) -> dict[int, Key]:
        """For each priced entry's index, the stored call that it is a new reading of."""
        tenant_ids = destinations_of({self._remapping.default_tenant, *(entry.tenant for entry in entries)}).ids
        replaced = self._in_default_tenant(entries, tenant_ids)
        rows = {place: entry for place, entry in enumerate(entries) if self._may_be_renamed(entry)}
        self._load({moment for entry in rows.values() for moment in self._moments(entry, tenant_ids)})
        if not self._gaps:
            return replaced
        unknown = [
            place for place, entry in rows.items() if not self._take(tenant_ids.get(entry.tenant), entry.external_id)
        ]
        for place in unknown:
            if key := self._take_alike(entries[place], tenant_ids):
                replaced[place] = key
        return replaced

    def _may_be_renamed(self, entry: Entry) -> bool:
        # An entry's advisor calls are named after it, and would stay behind.
        if entry.advisors:
            return False
        return is_derived(entry.external_id) or not _IDS.isdisjoint(self._remapping.added)

    def _in_default_tenant(self, entries: Sequence[Entry], tenant_ids: dict[str, int]) -> dict[int, Key]:
        """The rows with ids of their own that were stored before their tenant's column was mapped."""
        default = tenant_ids.get(self._remapping.default_tenant)
        if "tenant" not in self._remapping.added or default is None:
            return {}
        named = {}
        for place, entry in enumerate(entries):
            if tenant_ids.get(entry.tenant) != default and not (entry.advisors or is_derived(entry.external_id)):
                named[entry.external_id, entry.called_at] = place
        replaced = {}
        for stored in stored_reports(Source.API.value, {(default, external_id) for external_id, _ in named}):
            if (stored.external_id, stored.called_at) in named:
                replaced[named[stored.external_id, stored.called_at]] = default, stored.external_id
        return replaced

    def _moments(self, entry: Entry, tenant_ids: dict[str, int]) -> Iterator[Moment]:
        """The tenants and times under which an earlier import may have stored the row."""
        slugs, times = [entry.tenant], [entry.called_at]
        if "tenant" in self._remapping.added:
            slugs.append(self._remapping.default_tenant)
        if CLOCK_TIME in self._remapping.added:
            times.append(utc_midnight(entry.called_at.date()))
        return product([tenant_ids[slug] for slug in slugs if slug in tenant_ids], times)

    def _load(self, moments: Collection[Moment]) -> None:
        noting = "INSERT OR IGNORE INTO loaded VALUES (?, ?)"
        seconds = [(tenant_id, int(time.timestamp())) for tenant_id, time in moments]
        new = [second for second in seconds if self._scratch.execute(noting, second).rowcount]
        for stored in _rows_stored_at(new, self._job_id):
            facts = _facts_of(stored)
            gaps = frozenset(name for name in self._remapping.added & _FACTS if not facts[name])
            self._gaps.add(gaps)
            for reading in _with_and_without_cache(facts, stored):
                likeness = self._likeness(reading, gaps, stored.called_at)
                row = (stored.tenant_id, stored.external_id, likeness)
                self._scratch.execute("INSERT OR IGNORE INTO free VALUES (?, ?, ?)", row)

    def _likeness(self, facts: Facts, gaps: frozenset[str], time: datetime) -> int:
        compared = facts.keys() - gaps - self._remapping.dropped
        return fingerprint([time.astimezone(UTC), {name: facts[name] for name in compared}])

    def _take(self, tenant_id: int | None, external_id: str) -> bool:
        return (
            self._scratch.execute("DELETE FROM free WHERE tenant = ? AND id = ?", (tenant_id, external_id)).rowcount > 0
        )

    def _take_alike(self, entry: Entry, tenant_ids: dict[str, int]) -> Key | None:
        readings = _with_and_without_cache(_facts_of(entry), entry)
        closest_first = sorted(self._gaps, key=lambda gaps: (len(gaps), sorted(gaps)))
        for (tenant_id, time), gaps, facts in product(self._moments(entry, tenant_ids), closest_first, readings):
            alike = (tenant_id, self._likeness(facts, gaps, time))
            if found := self._scratch.execute(
                "SELECT id FROM free WHERE tenant = ? AND likeness = ?", alike
            ).fetchone():
                self._take(tenant_id, found[0])
                return tenant_id, found[0]
        return None


def _facts_of(entry: Entry) -> Facts:
    """What the entry's row said, by field name. A field that it left out is None."""
    facts: Facts = {name: getattr(entry, attribute) or None for name, attribute in _LABELS.items()}
    for name, count in USUAL_COUNTS.items():
        facts[name] = getattr(entry.counts, count, None) or None
    facts["provider"] = None if entry.provider_assumed else entry.provider
    facts["serviceTier"] = None if entry.service_tier == STANDARD else entry.service_tier
    facts["status"] = None if entry.status == Status.OK else entry.status
    facts["reportedCostUsd"] = entry.reported_cost_usd and entry.reported_cost_usd.normalize()
    facts["metadata"] = entry.metadata and exactjson.loads(entry.metadata)
    return facts


def _with_and_without_cache(facts: Facts, entry: Entry) -> list[Facts]:
    """One import may have added the cache's counts to the input, and the other not."""
    cached = entry.cache_read_tokens + entry.cache_write_tokens
    if not (cached and entry.input_tokens):
        return [facts]
    return [facts, facts | {"inputTokens": entry.input_tokens - cached or None}]


def _rows_stored_at(seconds: Sequence[tuple[int, int]], job_id: int | None) -> Iterator[Entry]:
    """The calls that other imports named after their rows, in these tenants and seconds since 1970."""
    with connection.cursor() as cursor:
        cursor.execute(
            """
            SELECT found.id FROM unnest(%s::int[], %s::bigint[]) moment (tenant, second), unnest(%s::text[]) kind,
            LATERAL (
                SELECT id FROM usage_call
                WHERE tenant_id = moment.tenant AND source = %s AND (job_id = %s) IS NOT TRUE
                    AND external_id > kind || '-' || second || '-' AND external_id < kind || '-' || second || '.'
                OFFSET 0
            ) found
            """,
            [
                id_array(tenant_id for tenant_id, _ in seconds),
                id_array(second for _, second in seconds),
                list(DERIVED_KINDS),
                Source.API.value,
                job_id,
            ],
        )
        call_ids = [row[0] for row in cursor.fetchall()]
    for start in range(0, len(call_ids), _READ_AT_ONCE):
        yield from read_entries("WHERE id = ANY(%s::bigint[])", [id_array(call_ids[start : start + _READ_AT_ONCE])])
