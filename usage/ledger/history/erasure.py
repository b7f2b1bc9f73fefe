"""Finding a user's id in calls and totals, and taking it out. Every figure stays, under no user."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from urllib.parse import quote, quote_plus

from django.db import connection
from django.db.models import BooleanField
from django.db.models.expressions import RawSQL

from usage import exactjson
from usage.ledger.entry import SEARCHED_COLUMNS, Entry
from usage.ledger.history.prune import move_leftovers
from usage.ledger.identity.former_ids import former_ids, remember
from usage.ledger.identity.sightings import forget_sightings, save_sightings, sightings_of
from usage.ledger.rollups import (
    CASES,
    DAILY_RUNS,
    DAILY_SPEND,
    DAILY_TAGS,
    DAILY_USERS,
    KEPT_ESTIMATES,
    LABEL_ESTIMATES,
    RUNS,
    Rollup,
    id_array,
)
from usage.ledger.table import CallTable, locked, read_entries
from usage.ledger.tags import decoded_tags, usable_tags
from usage.models import Case, DailyLabelEstimate, DailyRuns, DailyTagSpend
from usage.models.calls import own_run_id

# These patterns mean the same to Python and to PostgreSQL. A word also starts after an escape in JSON or in a URL.
_WORD_START = r"(?:^|[^A-Za-z0-9]|\\[nrt]|%[0-9A-F]{2})"
_USER = "(?:user|User|USER)(?:[ _-]?(?:id|Id|ID|name|Name))?"
_AFTER_USER = _USER + "[^A-Za-z0-9]{0,4}"
_WORD_END = "(?![A-Za-z0-9])"
_AS_A_WORD = 4
"""From this many digits on, a number in one of the user's own calls is taken for their id."""

# Apps give these names to shared accounts, and also to their environments, features and steps.
_COMMON_WORDS = frozenset(
    """
    admin agent all analytics anon anonymous api app assistant auto backend batch beta bot budget call case chat cli
    client cron customer daily day default demo dev development error eval external false free frontend guest import
    internal job local main member model month nobody none null openai operator other owner pro prod production public
    report root run sales sandbox search server service skill stage staging support sync system team tenant test tester
    testing tokens true undefined unknown usage user users web week worker
    """.split()  # noqa: SIM905
)


def is_ambiguous(user: str) -> bool:
    """Whether text that has nothing to do with the user, such as a count or a label, is likely to hold the id."""
    return len(user) <= 2 or (user.isdecimal() and len(user) < 8) or user.lower() in _COMMON_WORDS


@dataclass(frozen=True)
class Mentions:
    """Finds a user's id as a whole word. An ambiguous id counts only after the word "user", or as a whole value."""

    user: str
    ambiguous: bool
    longer_ids: Sequence[str] = ()
    """Other users' ids that contain this one, and must stay as they are."""
    stand_in: str = "erased"

    @cached_property
    def pattern(self) -> str:
        return self._after(_AFTER_USER if self.ambiguous else _WORD_START)

    @cached_property
    def _own_pattern(self) -> str:
        return self._after(f"{_AFTER_USER}|{_WORD_START}") if self._is_long_number else self.pattern

    @property
    def _is_long_number(self) -> bool:
        return self.user.isdecimal() and len(self.user) >= _AS_A_WORD

    def _after(self, lead: str) -> str:
        return f"({lead}){_any_of([self.user])}{_WORD_END}"

    def spelled_in(self, text: str) -> tuple[str, list[str]]:
        """An SQL condition for whether an SQL expression holds the id's characters at all, and its parameters."""
        spellings = _spellings(self.user)
        return f"({' OR '.join([f'strpos({text}, %s) > 0'] * len(spellings))})", spellings

    def found_in(self, text: str) -> tuple[str, list[str]]:
        """An SQL condition for whether an SQL expression mentions the user, and its parameters."""
        # Looking for plain text first is many times faster than the pattern, and rules out nearly every row.
        plainly, spellings = self.spelled_in(text)
        if not self.longer_ids:
            return f"({plainly} AND {text} ~ %s)", [*spellings, self.pattern]
        remainder = f"regexp_replace({text}, %s, ' ', 'g')"
        return f"({plainly} AND {remainder} ~ %s)", [*spellings, self._longer, self.pattern]

    def without(self, text: str, *, own: bool = False) -> str:
        """The text with the id replaced. `own` says that it belongs to one of the user's own calls."""
        if own and text == self.user:
            return self.stand_in
        # Every second part is another user's id.
        parts = re.split(f"({self._longer})", text) if self.longer_ids else [text]
        pattern = self._own_pattern if own else self.pattern
        parts[::2] = [re.sub(pattern, rf"\g<1>{self.stand_in}", part) for part in parts[::2]]
        return "".join(parts)

    def is_the_id(self, key: str, value: object, *, own: bool = False) -> bool:
        """Whether a JSON value under this key is the id, and nothing more."""
        if type(value) not in (str, int) or str(value) != self.user:
            return False
        if not self.ambiguous or re.search(f"{_USER}$", key):
            return True
        return own and (isinstance(value, str) or self._is_long_number or "user" in key.lower())

    def is_in_tag(self, key: str, value: str, *, own: bool = False) -> bool:
        return self.json_without({key: value}, own=own) != {key: value}

    def texts_without(self, value: Any) -> Any:
        """Replace the id in our own JSON. Keys and numbers stay, since the code that reads it depends on them."""
        if isinstance(value, dict):
            return {name: self.texts_without(item) for name, item in value.items()}
        if isinstance(value, list):
            return [self.texts_without(item) for item in value]
        return self.without(value) if isinstance(value, str) else value

    def json_without(self, value: Any, key: str = "", *, own: bool = False) -> Any:
        """Replace the id in a caller's JSON, which may hold it anywhere."""
        if isinstance(value, dict):
            return {self.without(name): self.json_without(item, name, own=own) for name, item in value.items()}
        if isinstance(value, list):
            return [self.json_without(item, key, own=own) for item in value]
        if self.is_the_id(key, value, own=own):
            return self.stand_in
        return self.without(value, own=own) if isinstance(value, str) else value

    @cached_property
    def _longer(self) -> str:
        return _any_of(self.longer_ids) + _WORD_END


def _spellings(text: str) -> list[str]:
    return sorted({text, exactjson.dumps(text)[1:-1], quote(text, safe=""), quote_plus(text)})


def _any_of(texts: Sequence[str]) -> str:
    spellings = [spelling for text in texts for spelling in _spellings(text)]
    return f"(?:{'|'.join(map(re.escape, sorted(spellings, key=len, reverse=True)))})"


_NAMES = ("external_id", "response_id", "alternate_id", "reservation_id", "skill_id", "phase", "step_name")
# An app may name a case or a request after the user alone.
_GROUPS = ("case_id", "request_id")
_OUR_JSON = ("payload_summary", "recommendations")

# Runs come before their daily count, which a trigger moves with them.
_NAMES_IN_TOTALS = (
    (RUNS, "run_id"),
    (RUNS, "skill_id"),
    (DAILY_RUNS, "skill_id"),
    (CASES, "case_id"),
    (DAILY_SPEND, "skill_id"),
    (DAILY_SPEND, "phase"),
    (KEPT_ESTIMATES, "skill_id"),
)


def naming_condition(mentions: Mentions) -> tuple[str, list[Any]]:
    """SQL for whether a row of `usage_call`, or what any source said of it, holds the id. And its parameters."""
    found, parameters = mentions.found_in(f"concat_ws(E'\\n', {', '.join(SEARCHED_COLUMNS)})")
    names_user = f"user_id = %s OR {found}"
    columns = ", ".join(f"{column} text" for column in ("user_id", *SEARCHED_COLUMNS))
    in_sighting = f"""EXISTS (
        SELECT FROM usage_sighting sighting WHERE sighting.call_id = usage_call.id
            AND EXISTS (SELECT FROM json_to_record(sighting.entry::json) said ({columns}) WHERE {names_user})
    )"""
    return f"({names_user} OR {in_sighting})", [mentions.user, *parameters] * 2


def erase_from_calls(table: CallTable, call_ids: list[int], mentions: Mentions) -> None:
    """The calls keep their hashes, so one that is sent again is a duplicate and does not bring the id back."""
    calls = read_entries("WHERE id = ANY(%s::bigint[]) ORDER BY id", [id_array(call_ids)])
    sightings = sightings_of(call_ids)
    leads = []
    for call in calls:
        for report in sightings.get(call.id, [call]):
            external_id = mentions.without(report.external_id)
            if external_id != report.external_id:
                leads += former_ids(report, external_id)
        for entry in (call, *sightings.get(call.id, ())):
            _erase(entry, mentions)
    remember(leads)
    forget_sightings(sightings)
    table.write(calls)
    save_sightings((call, sightings[call.id]) for call in calls if call.id in sightings)


def _erase(entry: Entry, mentions: Mentions) -> None:
    own = entry.user_id == mentions.user
    if own:
        entry.user_id = ""
    prefix = "" if entry.named_run_id else own_run_id(entry.source, "")
    entry.run_id = prefix + mentions.without(entry.run_id.removeprefix(prefix), own=own and not prefix)
    for column in (*_NAMES, *_GROUPS):
        setattr(entry, column, mentions.without(getattr(entry, column), own=own and column in _GROUPS))
    # A placeholder would keep the user's spend together under one tag, so the tag is dropped.
    tags = decoded_tags(entry.tags)
    entry.tags = usable_tags({key: tags[key] for key in tags if not mentions.is_in_tag(key, tags[key], own=own)})
    if entry.metadata:
        entry.metadata = exactjson.dumps(mentions.json_without(exactjson.loads(entry.metadata), own=own))
    for column in _OUR_JSON:
        if text := getattr(entry, column):
            setattr(entry, column, exactjson.dumps(mentions.texts_without(exactjson.loads(text))))


class _Renaming(NamedTuple):
    rollup: Rollup
    tenant_id: int
    column: str
    old: str
    new: str


def erase_from_leftovers(mentions: Mentions, tenant_ids: list[int]) -> None:
    """Erase from the totals that have outlived their calls. All the others follow the calls."""
    # Years of totals take a while to search, so the tenants are locked only afterwards.
    renamings = _renamings(mentions, tenant_ids)
    cases = _leftovers(CASES, "id", ("user_id = %s", [mentions.user]), tenant_ids)
    tags = _naming_tags(DAILY_TAGS, mentions, tenant_ids)
    estimates = _naming_tags(LABEL_ESTIMATES, mentions, tenant_ids)
    touched = {renaming.tenant_id for renaming in renamings}
    touched.update(tenant_id for tenant_id, _ in (*cases, *tags, *estimates))
    with locked(touched):
        Case.objects.filter(id__in=[row_id for _, row_id in cases]).update(user_id="")
        DailyTagSpend.objects.filter(id__in=[row_id for _, row_id in tags]).delete()
        DailyLabelEstimate.objects.filter(id__in=[row_id for _, row_id in estimates]).delete()
        for renaming in renamings:
            move_leftovers(*renaming, only_pruned=True)
        naming_skills = RawSQL(*mentions.found_in("skill_id"), BooleanField())
        DailyRuns.objects.filter(naming_skills, tenant_id__in=tenant_ids, runs=0).delete()


def _naming_tags(rollup: Rollup, mentions: Mentions, tenant_ids: list[int]) -> list[tuple[int, int]]:
    """The tenant and id of each leftover row whose tag names the user."""
    rows = _leftovers(rollup, "id, key, value", mentions.found_in("(key || ' ' || value)"), tenant_ids)
    return [(tenant_id, row_id) for tenant_id, row_id, key, value in rows if mentions.is_in_tag(key, value)]


def _renamings(mentions: Mentions, tenant_ids: list[int]) -> list[_Renaming]:
    renamings = []
    for rollup in (DAILY_USERS, KEPT_ESTIMATES):
        for tenant_id, user in _leftovers(rollup, "user_id", ("user_id = %s", [mentions.user]), tenant_ids):
            renamings.append(_Renaming(rollup, tenant_id, "user_id", user, ""))
    for rollup, column in _NAMES_IN_TOTALS:
        for tenant_id, name in _leftovers(rollup, column, mentions.found_in(column), tenant_ids):
            renamings.append(_Renaming(rollup, tenant_id, column, name, mentions.without(name)))
    return renamings


def _leftovers(rollup: Rollup, columns: str, condition: tuple[str, list[str]], tenant_ids: list[int]) -> list[Any]:
    """The tenant and `columns` of each row that has lost calls to pruning and meets the condition."""
    with connection.cursor() as cursor:
        cursor.execute(
            f"SELECT DISTINCT tenant_id, {columns} FROM {rollup.table} total "
            f"WHERE tenant_id = ANY(%s::int[]) AND NOT {rollup.is_whole('total')} AND {condition[0]}",
            [id_array(tenant_ids), *condition[1]],
        )
        return cursor.fetchall()
