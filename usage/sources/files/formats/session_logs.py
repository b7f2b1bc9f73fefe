"""What coding agents' logs have in common: they are read while they grow, and tell of one call many times.

A reader needs no database. `store_logged_calls` does all that does, and needs no file.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import ClassVar, NamedTuple

from usage import values
from usage.errors import TooLarge
from usage.files import Row
from usage.ledger.batch import Outcome, locked_for
from usage.ledger.entry import Entry
from usage.ledger.identity.stored_reports import Key, stored_hashes, stored_reports
from usage.models import Call
from usage.models.calls import Source
from usage.pipeline import price_all, store_with_warnings
from usage.prices.store import current_book
from usage.sources.files.formats.base import EntryExport, Json, Skipped, mark_as_imported
from usage.sources.files.formats.codex_ids import take_settled_ids
from usage.sources.files.formats.log_copies import correction, merged
from usage.sources.files.formats.log_lines import Kinds, Meaning, holds_token_counts
from usage.sources.labels import usable_name
from usage.sources.rest.ingest import IngestReply, Rejection

NOT_A_CALL = Skipped("Prompts, tool results and other lines that are no calls")
UNMETERED = Skipped("Billed calls that were logged with no usage")

_UNFINISHED = "Calls whose log has no final count, so that their output may be too low"
_OF_OTHER_USERS = "Calls that are already stored as another user's, and that this key cannot change"
_UNJOINED = (
    "Some of these sessions also sent OpenTelemetry events that release 0.2 stored with no id to join them by. "
    "Those calls now count twice: undo this import, or delete those events' calls."
)
_KIND = re.compile(r"[\w$./-]{1,60}")
_MOST_WARNINGS = 50
_MOST_UNREAD = 20
_BEYOND_ANY_TIME = Decimal(10**14)


class SessionLog(EntryExport):
    has_side_files = True
    agent: ClassVar[str] = "the agent"
    lines: ClassVar[Kinds] = {}
    unmetered_examples: ClassVar[str] = "compactions"

    def rows(self) -> Iterator[Row]:
        """Each row must be read before the next is asked for, since a line's meaning depends on those before it."""
        previous = None
        for row in super().rows():
            if previous:
                yield previous
            previous = row
        if previous:
            previous.unended = True
            yield previous

    def read(self, row: Row) -> Entry | Skipped:
        if isinstance(row.error, TooLarge):
            return Skipped("Lines above 10 MB, which hold pictures or files")
        if row.error and row.unended:
            return Skipped("Last lines that are still being written")
        return self.read_line(row.checked())

    def read_line(self, line: Json) -> Entry | Skipped:
        raise NotImplementedError

    def pass_over(self, kind: str, line: Json) -> Skipped:
        """Account for a line that gives no call."""
        meaning = self.lines.get(kind)
        if meaning is Meaning.UNMETERED:
            return self.unmetered()
        if meaning or not holds_token_counts(line):
            return NOT_A_CALL
        is_named = _KIND.fullmatch(kind) and len(self.doubts) < _MOST_WARNINGS
        which = f"the unknown kind `{kind}`" if is_named else "unknown kinds"
        self.doubts[f"Lines of {which} in {self.agent}'s log that hold token counts, and were not read"] += 1
        return Skipped("Lines of unknown kinds that hold token counts")

    def unmetered(self, calls: int = 1) -> Skipped:
        what = f"Billed calls that {self.agent} logged with no usage, such as {self.unmetered_examples}"
        self.doubts[f"{what}, so that their cost is missing"] += calls
        return UNMETERED

    def store(self, calls: Sequence[Entry], indexes: Sequence[int], job_id: int | None) -> IngestReply:
        reply = store_logged_calls(calls, indexes, job_id)
        self.doubts.update(reply.doubts())
        return reply


def time_in_milliseconds(value: object) -> datetime:
    return values.moment(values.EPOCH + timedelta(milliseconds=int(min(values.number(value), _BEYOND_ANY_TIME))))


def stated_cost(value: object) -> Decimal | None:
    """An agent writes zero where it has no price for the model, or a subscription pays."""
    return values.optional("cost", values.money, value) or None


def unread_counts(counts: Json, known: Sequence[str]) -> tuple[str, ...]:
    unread = [key for key, count in counts.items() if key not in known and type(count) is int and count > 0]
    return tuple(map(usable_name, unread[:_MOST_UNREAD]))


class LogReply(IngestReply):
    unfinished: int = 0
    """How many of the calls that were added or changed lack their final count."""
    of_other_users: int = 0
    """How many calls were left as they are, since a user's key sent them and they are stored as another user's."""
    pruned: int = 0
    """How many calls a server left out, since it has pruned their days."""

    def add(self, more: "LogReply", first_index: int) -> None:
        for count in ("accepted", "updated", "duplicates", "unfinished", "of_other_users", "pruned"):
            setattr(self, count, getattr(self, count) + getattr(more, count))
        self.rejected += [Rejection(first_index + each.index, each.id, each.error) for each in more.rejected]
        self.warnings += more.warnings

    def doubts(self) -> Counter[str]:
        return +Counter({_UNFINISHED: self.unfinished, _OF_OTHER_USERS: self.of_other_users})


def store_logged_calls(entries: Sequence[Entry], indexes: Sequence[int], job_id: int | None) -> LogReply:
    """Store sealed, unpriced entries from agents' logs. `indexes` are their places, for naming the rejected.

    Of a call's copies, the fullest counts and the earliest time win, in whatever order they come. A stored call keeps
    its user and tags, and gains those that it lacks.
    """
    groups: dict[tuple[str, str], list[int]] = defaultdict(list)
    for place, entry in enumerate(entries):
        groups[entry.tenant, entry.source].append(place)
    reply = LogReply()
    for (tenant, _), places in groups.items():
        calls = [entries[place] for place in places]
        # The lock keeps another import from adding a label between our look and our write.
        with locked_for([tenant]) as (table, destinations):
            destinations.direct(table, calls)
            _store_copies(calls, [indexes[place] for place in places], job_id, reply)
    return reply


def _store_copies(copies: Sequence[Entry], indexes: Sequence[int], job_id: int | None, reply: LogReply) -> None:
    """The copies are of one tenant and one source."""
    former_ids = take_settled_ids(copies) if copies[0].source == Source.CODEX else {}
    best, places = _best_copies(copies, indexes)
    calls, replacing, doubles, of_other_users = _changes(list(best.values()), former_ids)
    mark_as_imported(calls, job_id)
    if calls:
        price_all(calls, current_book())
    call_places = [places[call.external_id] for call in calls]
    outcomes, warnings = store_with_warnings(calls, replacing=replacing, withdrawing=doubles)
    # A rejection would fail every later import of the same logs.
    reply.of_other_users += len(of_other_users) + outcomes.count(Outcome.ANOTHER_USERS)
    outcomes = [Outcome.DUPLICATE if outcome == Outcome.ANOTHER_USERS else outcome for outcome in outcomes]
    reply.count(outcomes, calls, call_places)
    reply.duplicates += len(copies) - len(calls)
    reply.unfinished += sum(call.incomplete for call in calls)
    reply.warnings += warnings.values()
    if _UNJOINED not in reply.warnings and _has_unjoined_events(calls):
        reply.warnings.append(_UNJOINED)


class _Changes(NamedTuple):
    calls: list[Entry]
    replacing: dict[int, Key]
    doubles: list[Entry]
    """Stored reports of calls that are also stored under their present ids."""
    of_other_users: list[Entry]


def _changes(copies: Sequence[Entry], former_ids: dict[str, str]) -> _Changes:
    tenant_id, source = copies[0].tenant_id, copies[0].source
    hashes = stored_hashes(source, [(tenant_id, copy.external_id) for copy in copies])
    # A folder that is imported again holds mostly calls that are stored just as they are.
    copies = [
        copy
        for copy in copies
        if copy.external_id in former_ids or hashes.get((tenant_id, copy.external_id)) != copy.content_hash
    ]
    keys = hashes.keys() & {(tenant_id, copy.external_id) for copy in copies}
    keys |= {(tenant_id, call_id) for call_id in former_ids.values()}
    stored = {report.external_id: report for report in stored_reports(source, keys)}
    changes = _Changes([], {}, [], [])
    for copy in copies:
        held, former = stored.get(copy.external_id), stored.get(former_ids.get(copy.external_id, ""))
        if former and former.response_id not in ("", copy.response_id):
            former = None
        if _is_another_users(held, copy) or _is_another_users(former, copy):
            changes.of_other_users.append(copy)
            continue
        if former:
            if held:
                changes.doubles.append(former)
            else:
                held, changes.replacing[len(changes.calls)] = former, (tenant_id, former.external_id)
        if call := _to_store(held, copy):
            changes.calls.append(call)
    return changes


def _is_another_users(held: Entry | None, copy: Entry) -> bool:
    return copy.from_users_key and held is not None and held.user_id not in ("", copy.user_id)


def _best_copies(copies: Sequence[Entry], indexes: Sequence[int]) -> tuple[dict[str, Entry], dict[str, int]]:
    """By its id, each call as its copies give it, and the place of its first copy."""
    best: dict[str, Entry] = {}
    places: dict[str, int] = {}
    for copy, index in zip(copies, indexes, strict=True):
        call_id = copy.external_id
        if call_id in best:
            best[call_id] = merged(best[call_id], copy)
        else:
            best[call_id], places[call_id] = copy, index
    return best, places


def _to_store(held: Entry | None, copy: Entry) -> Entry | None:
    if held is None:
        return copy
    call = correction(held, copy)
    # A call that is stored under a former id must move, or the next copy would be added beside it.
    return copy if call is None and held.external_id != copy.external_id else call


def _has_unjoined_events(calls: Sequence[Entry]) -> bool:
    if not calls:
        return False
    sessions = {call.named_run_id for call in calls}
    events = Call.objects.filter(tenant_id=calls[0].tenant_id, case_id__in=sessions).exclude(case_id="")
    return events.filter(source=Source.OTLP, alternate_id="", output_tokens__gt=0).exists()
