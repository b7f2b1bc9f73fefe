"""Taking a user's id out of calls and totals. Every figure stays, under no user."""

from typing import Any, NamedTuple

from django.db import connection
from django.db.models import BooleanField
from django.db.models.expressions import RawSQL

from usage import exactjson
from usage.ledger.entry import Entry
from usage.ledger.former_ids import former_ids, remember
from usage.ledger.mentions import Mentions
from usage.ledger.pruning import move_leftovers
from usage.ledger.rollups import (
    CASES,
    DAILY_RUNS,
    DAILY_SPEND,
    DAILY_TAGS,
    DAILY_USERS,
    KEPT_ESTIMATES,
    RUNS,
    Rollup,
    id_array,
)
from usage.ledger.sightings import forget_sightings, save_sightings, sightings_of
from usage.ledger.table import Table, locked, read_entries
from usage.models import Case, DailyRuns, DailyTagSpend
from usage.models.calls import own_run_id
from usage.tags import decoded_tags, usable_tags

_NAMES = ("external_id", "response_id", "alternate_id", "reservation_id", "skill_id", "phase", "step_name")
# An app may name these after the user alone.
_GROUPS = ("case_id", "request_id")
_OUR_JSON = ("payload_summary", "recommendations")
SEARCHED_COLUMNS = ("run_id", "tags", "metadata", *_NAMES, *_GROUPS, *_OUR_JSON)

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


def erase_from_calls(table: Table, call_ids: list[int], mentions: Mentions) -> None:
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
    # A stand-in would keep the user's spend together under a tag, so the tag goes.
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
    tags = []
    naming_tags = mentions.found_in("(key || ' ' || value)")
    for tenant_id, row_id, key, value in _leftovers(DAILY_TAGS, "id, key, value", naming_tags, tenant_ids):
        if mentions.is_in_tag(key, value):
            tags.append((tenant_id, row_id))
    touched = {renaming.tenant_id for renaming in renamings} | {tenant_id for tenant_id, _ in (*cases, *tags)}
    with locked(touched):
        Case.objects.filter(id__in=[row_id for _, row_id in cases]).update(user_id="")
        DailyTagSpend.objects.filter(id__in=[row_id for _, row_id in tags]).delete()
        for renaming in renamings:
            move_leftovers(*renaming, only_pruned=True)
        naming_skills = RawSQL(*mentions.found_in("skill_id"), BooleanField())
        DailyRuns.objects.filter(naming_skills, tenant_id__in=tenant_ids, runs=0).delete()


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
    """The tenant and these columns, of the rows that have lost calls to pruning and meet the condition."""
    with connection.cursor() as cursor:
        cursor.execute(
            f"SELECT DISTINCT tenant_id, {columns} FROM {rollup.table} total "
            f"WHERE tenant_id = ANY(%s::int[]) AND NOT {rollup.is_whole('total')} AND {condition[0]}",
            [id_array(tenant_ids), *condition[1]],
        )
        return cursor.fetchall()
