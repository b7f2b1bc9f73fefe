"""Storing a page, so that a call that was traced twice, or was first imported with no project, counts once.

Some provider SDKs add a generation of their own below the one that the framework made. The parent is kept, since it
has the name that the app gave. Either may come first, so every generation's parent and usage are noted.

A call's id starts with its project's. So a generation from an export that names no project is stored under a stand-in,
and gives way to the same generation under its real project.
"""

from collections import Counter
from collections.abc import Collection, Sequence

from django.db import connection

from usage import exactjson, pipeline, values
from usage.db.locks import advisory_lock
from usage.hashing import fingerprint
from usage.ledger.batch import IdScope, Outcome
from usage.ledger.entry import Entry
from usage.ledger.identity.stored_reports import stored_reports
from usage.metering.book import PriceBook
from usage.metering.matching import plain_name
from usage.models import LangfuseProject
from usage.models.calls import Source
from usage.models.langfuse import Generation
from usage.prices.store import current_book
from usage.sources.langfuse.rows import Traced, id_prefix


def store(page: Sequence[Traced]) -> Counter[str]:
    """Returns how many were new, updated, duplicates, tracedTwice and rejected for a pruned day."""
    if not page:
        return Counter()
    latest = {traced.entry.external_id: traced for traced in sorted(page, key=_recency)}
    book = current_book()
    for traced in latest.values():
        traced.entry.price(book)
    with advisory_lock("langfuse-pages"):
        _note([traced for traced in latest.values() if traced.entry.input_tokens is not None], book)
        repeats = _repeats_around(latest.keys())
        children, exported = _stored(repeats), _stored(stand_ins(latest.keys()))
        entries = [traced.entry for key, traced in latest.items() if key not in repeats]
        outcomes = pipeline.store(entries, IdScope.INSTALLATION, withdrawing=children + exported)
    # A parent that takes the place of its stored child adds no call.
    replacing = min(len(children), outcomes.count(Outcome.NEW))
    named = min(len(exported), outcomes.count(Outcome.NEW) - replacing)
    return Counter(
        new=outcomes.count(Outcome.NEW) - replacing - named,
        updated=outcomes.count(Outcome.UPDATED) + named,
        duplicates=outcomes.count(Outcome.DUPLICATE) + len(page) - len(latest),
        tracedTwice=len(latest) - len(outcomes) + replacing,
        rejected=outcomes.count(Outcome.PRUNED),
    )


def _recency(traced: Traced) -> tuple[object, ...]:
    entry = traced.entry
    return entry.input_tokens is not None, entry.source_updated_at or values.EARLIEST, entry.called_at


def _usage_hash(entry: Entry, book: PriceBook) -> int:
    """One tracer may name the alias and the other the dated model, and only one may know the cache's lifetimes."""
    known = book.models(entry.provider, entry.model)
    return fingerprint([plain_name(known[0].name if known else entry.model), entry.input_tokens, entry.output_tokens])


def _note(page: Sequence[Traced], book: PriceBook) -> None:
    rows = [
        {
            "external_id": entry.external_id,
            "parent_id": parent_id,
            "usage_hash": _usage_hash(entry, book),
            "source_updated_at": entry.source_updated_at,
        }
        for entry, parent_id, _ in page
    ]
    with connection.cursor() as cursor:
        cursor.execute(
            """
            INSERT INTO usage_generation AS held SELECT * FROM json_populate_recordset(NULL::usage_generation, %s)
            ON CONFLICT (external_id) DO UPDATE SET (parent_id, usage_hash, source_updated_at)
                = (excluded.parent_id, excluded.usage_hash, excluded.source_updated_at)
            WHERE held IS DISTINCT FROM excluded AND (excluded.source_updated_at < held.source_updated_at) IS NOT TRUE
            """,
            [exactjson.dumps(rows)],
        )


def _repeats_around(external_ids: Collection[str]) -> set[str]:
    """Of these generations and their children, those that repeat their parent."""
    # LIMIT and OFFSET keep each look-up on its index, however far the statistics lag behind a first sync.
    with connection.cursor() as cursor:
        cursor.execute(
            """
            SELECT child.external_id FROM json_array_elements_text(%s::json) page (id),
            LATERAL (
                SELECT * FROM usage_generation WHERE external_id = page.id AND parent_id <> ''
                UNION ALL SELECT * FROM usage_generation WHERE parent_id = page.id AND parent_id <> '' OFFSET 0
            ) child,
            LATERAL (SELECT * FROM usage_generation WHERE external_id = child.parent_id LIMIT 1) parent
            WHERE parent.usage_hash = child.usage_hash AND parent.parent_id <> child.external_id
            """,
            [exactjson.dumps(list(external_ids))],
        )
        return {row[0] for row in cursor.fetchall()}


def _stored(external_ids: Collection[str]) -> list[Entry]:
    keys = {(0, each) for each in external_ids}
    return stored_reports(Source.LANGFUSE.value, keys, IdScope.INSTALLATION) if keys else []


UNNAMED = "export"


def under(project_id: str, external_id: str) -> str:
    """The id that this generation would have in another project."""
    return id_prefix(project_id) + external_id.partition(":")[2]


def stand_ins(external_ids: Collection[str]) -> set[str]:
    """The ids under which an export may have stored these generations."""
    return {under(UNNAMED, each) for each in external_ids}.difference(external_ids)


def stored_under_a_project(page: Sequence[Traced]) -> set[str]:
    """The external ids of the page's generations that name no project, but are already stored under a real one."""
    unnamed = [traced.entry.external_id for traced in page if traced.project_id == UNNAMED]
    known: set[str] = set()
    for prefix in _known_prefixes() if unnamed else ():
        ids = [prefix + external_id.partition(":")[2] for external_id in unnamed]
        known.update(report.external_id for report in _stored(ids))
        repeats = Generation.objects.filter(external_id__in=ids).exclude(parent_id="")
        known.update(_traced_twice(repeats.values_list("external_id", "parent_id", "usage_hash")))
    return stand_ins(known)


def _traced_twice(children: Collection[tuple[str, str, int]]) -> list[str]:
    """The generations that repeat their parents' usage, which the ledger leaves out."""
    parents = Generation.objects.filter(external_id__in=[parent for _, parent, _ in children])
    usage_of_parents = set(parents.values_list("external_id", "usage_hash"))
    return [child for child, parent, usage in children if (parent, usage) in usage_of_parents]


def _known_prefixes() -> set[str]:
    """The id prefixes of the synced or imported projects. The query jumps from each to the next along the index."""
    with connection.cursor() as cursor:
        cursor.execute(
            """
            WITH RECURSIVE project (id) AS (
                SELECT split_part(min(external_id), ':', 1) FROM usage_generation
                UNION ALL
                SELECT (SELECT split_part(min(external_id), ':', 1) FROM usage_generation WHERE external_id > id || ';')
                FROM project WHERE id IS NOT NULL
            )
            SELECT id || ':' FROM project WHERE id IS NOT NULL
            """
        )
        prefixes = {row[0] for row in cursor.fetchall()}
    synced = LangfuseProject.objects.exclude(langfuse_id="").values_list("langfuse_id", flat=True)
    return prefixes.union(map(id_prefix, synced)) - {id_prefix(UNNAMED)}
