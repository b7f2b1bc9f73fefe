"""Our own format: the fields of the REST API, as JSON or as a table's columns."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from datetime import time
from typing import Any

from usage import exactjson, values
from usage.days import day_of, days_are_utc, zone_name
from usage.errors import BadInput, shown
from usage.files import Columns, InputFile, Row
from usage.files.columns import folded
from usage.files.dates import at_clock_time
from usage.ledger.batch import IdScope, Replacing
from usage.ledger.entry import Entry
from usage.ledger.identity.row_numbers import was_kept_apart
from usage.ledger.tags import checked_tags, decoded_tags, usable_tags
from usage.metering.formats.fields import part
from usage.pipeline import Stored, store_with_warnings
from usage.sources.files.formats.base import EntryExport, ImportOptions, Json, has_keys
from usage.sources.files.formats.column_check import LateCounts, Survey, UnmappedCounts, survey
from usage.sources.files.remapped_rows import CLOCK_TIME, RemappedRows, Remapping
from usage.sources.files.row_ids import RowIds
from usage.sources.rest.fields import COUNT_FIELDS, FIELD_NAMES, OTHER_NAMES, FieldNotes
from usage.sources.rest.ingest import IngestReply
from usage.sources.rest.records import entry_from

TAG = "tags."
UNCACHED_INPUT = "uncachedInputTokens"
"""What --map calls an input that leaves out the cache, as Anthropic's does."""
_USER = "user"
_COUNTS = (*COUNT_FIELDS, "latencyMs", "promptChars", "responseChars")
_AMOUNTS = ("reportedCostUsd", "estimatedCostUsd")
_OBJECTS = ("usage", "response", "metadata", "payloadSummary")
_NOT_TEXT = {"calledAt", *_AMOUNTS, *_COUNTS, *_OBJECTS}
COLUMNS = Columns(
    texts=[name for name in (*FIELD_NAMES.values(), *OTHER_NAMES, _USER) if name not in _NOT_TEXT],
    times=["calledAt", CLOCK_TIME],
    counts=_COUNTS,
    amounts=_AMOUNTS,
    objects=_OBJECTS,
    aliases={
        **dict.fromkeys(("timestamp", "time", "date", "createdAt"), "calledAt"),
        **{f"usage.{name}": name for name in COUNT_FIELDS},
        "promptTokens": "inputTokens",
        "completionTokens": "outputTokens",
    },
    optional=(*_AMOUNTS, "latencyMs", "promptChars", "responseChars"),
    prefixes=[TAG],
    clock=CLOCK_TIME,
)
_NAMES = frozenset(COLUMNS.names)

Notes = tuple[list[str], FieldNotes]


def checked_map(pairs: Sequence[str]) -> dict[str, str]:
    """Parse COLUMN=FIELD pairs as a user types them. An empty field leaves the column out."""
    mapped: dict[str, str] = {}
    for pair in pairs:
        column, sign, field = pair.rpartition("=")
        if not (sign and column.strip()):
            raise BadInput(f"must be COLUMN=FIELD, such as 'Tokens In=inputTokens', not {shown(pair)}", "--map")
        name = _field_named(field.strip())
        if name is None:
            usual = "calledAt, model, inputTokens, outputTokens, cacheReadTokens, tenant, skillId or tags.KEY"
            raise BadInput(f"{shown(field)} is not a field of a call, such as {usual}", "--map")
        if name and name in mapped.values():
            raise BadInput(f"two columns are mapped to {name}", "--map")
        mapped[column.strip()] = name
    return mapped


def _field_named(spelling: str) -> str | None:
    if not spelling:
        return ""
    if folded(spelling) == folded(UNCACHED_INPUT):
        return UNCACHED_INPUT
    name = COLUMNS.name(spelling)
    return "userId" if name == _USER else name


class OwnCalls(EntryExport):
    name = "costtracker"
    title = "Calls in costtracker's own fields"
    # Rows with no id are numbered within their file.
    shares_batches = False

    def __init__(self, file: InputFile, options: ImportOptions) -> None:
        super().__init__(file, options)
        self._adds_cache = UNCACHED_INPUT in options.mapped.values()
        mapped = {column: "inputTokens" if name == UNCACHED_INPUT else name for column, name in options.mapped.items()}
        self._columns = replace(COLUMNS, mapped=mapped) if mapped else COLUMNS
        self._notes = FieldNotes()
        self._late_counts = LateCounts(self._columns)
        self._remapped: RemappedRows | None = None

    @staticmethod
    def recognises(sample: Json) -> bool:
        """These keys show that a file was made for us, whatever other tools' names it has among its columns."""
        if has_keys(sample, "calledAt"):
            return True
        has_time = _has_any(sample, "timestamp", "time", "date")
        has_our_counts = has_keys(sample, "inputTokens") or "inputTokens" in part(sample, "usage")
        if has_time and has_our_counts:
            return True
        # LiteLLM and Langfuse have createdAt and promptTokens too, beside these names of their own.
        if _has_any(sample, "custom_llm_provider", "usageDetails"):
            return False
        if has_time:
            return _has_any(sample, "promptTokens", "response")
        return has_our_counts and has_keys(sample, "createdAt")

    def survey(self) -> Survey:
        return survey(self.file, self._columns)

    def check(self) -> None:
        self.survey().check(self.options)

    def rows(self) -> Iterator[Row]:
        self._unmapped = UnmappedCounts(self.file, self._columns)
        with closing(RowIds()) as self._ids:
            yield from self.file.rows(self._unmapped.columns)

    def read(self, row: Row) -> Entry:
        fields = row.checked()
        if _USER in fields:
            self._take_user(fields)
        if CLOCK_TIME in fields:
            _take_clock_time(fields)
        if "tags" in fields:
            fields["tags"] = self._tags(fields["tags"])
        has_other_fields = not _NAMES.issuperset(fields)
        if has_other_fields:
            self._late_counts.check(row)
            fields = _with_tags(fields)
        if "tags" in fields or "responseId" in fields:
            self._leave_out_unusable_labels(fields)
        if self._adds_cache:
            _add_cache_to_input(fields)
        entry = entry_from(
            fields,
            tenant=self.tenant,
            now=self.options.called_at,
            derive_id=self._ids.derive,
            tenant_chosen=bool(self.options.tenant),
            notes=self._notes,
        )
        if has_other_fields:
            self._unmapped.flag(entry, row)
        return entry

    def _take_user(self, fields: Json) -> None:
        """Earlier releases ignored this column, so one that cannot be read rejects no call."""
        given = fields.pop(_USER)
        try:
            user = values.optional(_USER, values.name, given)
        except BadInput:
            self._notes.ignore(_USER)
            return
        if user and fields.get("userId") in (None, ""):
            fields["userId"], self._notes.user_by_other_name = user, True
        elif user and user != str(fields["userId"]):
            self._notes.ignore(_USER)

    def _tags(self, given: object) -> object:
        """Other trackers' files have a column of this name too, with a list or plain text."""
        if isinstance(given, str) and given.startswith("{"):
            with suppress(BadInput):
                given = exactjson.loads_inner(given)
        if isinstance(given, dict):
            return given
        if given:
            self._notes.ignore("tags")
        return None

    def _leave_out_unusable_labels(self, fields: Json) -> None:
        """Release 0.1 ignored `tags` and `responseId`, so a bad value must not reject a call that it accepted."""
        if tags := fields.get("tags"):
            try:
                checked_tags(tags)
            except BadInput:
                fields["tags"] = decoded_tags(usable_tags(tags))
                self._notes.ignore("tags beyond the limits")
        try:
            values.optional("responseId", values.name, fields.get("responseId"))
        except BadInput:
            del fields["responseId"]
            self._notes.ignore("responseId")

    def store(self, calls: Sequence[Entry], indexes: Sequence[int], job_id: int | None) -> IngestReply:
        if staying := self._ids.match_earlier_imports(calls, tenant_by_other_name=self._notes.tenant_by_other_name):
            self.doubts[
                "Calls that stay in the tenant `default`, where an earlier release stored them without reading their "
                "workspaceId or teamId (to move them, use delete_calls and import the file again)"
            ] += staying
            self.priced_from = None
        if early := _on_the_day_before(calls):
            self.doubts[
                f"Rows at 00:00 UTC, as a date with no time is read, which in {zone_name()} is on the day before"
            ] += early
        return super().store(calls, indexes, job_id)

    def _store_priced(self, calls: Sequence[Entry], job_id: int | None) -> Stored:
        sent_ids = [call.external_id for call in calls]
        stored = store_with_warnings(calls, IdScope.FILE, self._replaced_by(calls, job_id))
        if apart := sum(map(was_kept_apart, calls, sent_ids)):
            self.doubts[
                "Rows whose id is that of another call, with another time and other counts, and which are kept as "
                "calls of their own"
            ] += apart
        return stored

    def _replaced_by(self, calls: Sequence[Entry], job_id: int | None) -> Replacing:
        if self._remapped is None:
            remapping = self._remapping()
            if not (remapping.added or remapping.dropped):
                return {}
            self._remapped = RemappedRows(remapping, job_id)
        return self._remapped.replaced_by(calls)

    def _remapping(self) -> Remapping:
        header = self.file.header - self._unmapped.headings
        added = set(filter(None, self._columns.mapped.values())) | (header & {CLOCK_TIME})
        if _USER in header or self._notes.user_by_other_name:
            added.add("userId")
        return Remapping.of(added, header | added, len(self.file.headings) > len(header), self.tenant)

    def notes(self) -> Notes:
        """The notes gathered while reading the rows, for `take_notes` in the process that stores them."""
        return self.file.notes, self._notes

    def take_notes(self, notes: Notes) -> None:
        self.file.notes, self._notes = notes

    def warnings(self) -> list[str]:
        return self.file.notes + self._notes.warnings


def _on_the_day_before(calls: Sequence[Entry]) -> int:
    if days_are_utc():
        return 0
    at_midnight = (call.called_at for call in calls if call.called_at.time() == time.min)
    return sum(day_of(moment) < moment.date() for moment in at_midnight)


def _has_any(sample: Json, *names: str) -> bool:
    return any(has_keys(sample, name) for name in names)


def _take_clock_time(fields: Json) -> None:
    clock = fields.pop(CLOCK_TIME)
    day = values.optional("calledAt", values.moment, fields.get("calledAt"))
    if day and clock not in (None, ""):
        fields["calledAt"] = at_clock_time(day, clock)


def _add_cache_to_input(fields: dict[str, Any]) -> None:
    names = ("inputTokens", "cacheReadTokens", "cacheWriteTokens")
    counts = [values.optional(name, values.count, fields.get(name)) for name in names]
    if any(counts):
        fields["inputTokens"] = sum(filter(None, counts))


def _with_tags(fields: Mapping[str, Any]) -> dict[str, Any]:
    others, tags = {}, {}
    for name, value in fields.items():
        if name.startswith(TAG):
            tags[name.removeprefix(TAG)] = value
        else:
            others[name] = value
    given = others.get("tags") or {}
    if tags and isinstance(given, dict):
        others["tags"] = given | tags
    return others
