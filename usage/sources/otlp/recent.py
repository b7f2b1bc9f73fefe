"""The table of recent spans.

Each look-up is a LATERAL subquery with OFFSET 0, which keeps it on its index however far the statistics lag.
"""

from collections.abc import Collection, Iterable
from datetime import timedelta

import msgspec
from django.db import connection, transaction
from django.db.models import Q
from django.utils import timezone

from usage import exactjson
from usage.db.locks import lock_until_commit
from usage.hashing import fingerprint
from usage.ledger.tenant_locks import prepare_transaction
from usage.models import RecentSpan
from usage.sources.otlp.records import NANOSECONDS
from usage.sources.otlp.spans import Span

KEPT_FOR = timedelta(hours=24)
LONGEST_CALL = 3600 * NANOSECONDS
_DELETED_AT_ONCE = 10_000
# PostgreSQL has room for only a few thousand advisory locks in all. A tenant's turn only saves work.
_MOST_TURNS = 20
_SHARE = "SELECT pg_advisory_xact_lock(turn) FROM unnest(%s::bigint[]) turn; SELECT pg_advisory_xact_lock_shared(%s)"

_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(Span).decode
_WANTED = "json_array_elements_text(%(wanted)s::json) wanted (value)"
_OF_SENDER = "SELECT key, parent, content FROM usage_recentspan WHERE sender = %(sender)s"


def sender_name(tenant: str, user: str = "") -> str:
    """A user's key is a sender of its own, so that its spans relabel and replace no other user's."""
    return f"{tenant}/{fingerprint(user)}" if user else tenant


def senders_of(tenants: Collection[str]) -> Q:
    """The spans sent for these tenants, also with their users' keys."""
    condition = Q(sender__in=tenants)
    for tenant in tenants:
        condition |= Q(sender__startswith=f"{tenant}/")
    return condition


class RecentSpans:
    """One sender's recent spans.

    Whoever reads them in order to write calls `lock` first, or else `share` first and `confirm` before `save`.
    """

    def __init__(self, sender: str) -> None:
        self._sender = sender
        self._read: list[tuple[str, str, set[str]]] = []

    def lock(self) -> None:
        """One sender's requests take turns, so that the second of two spans of a call always finds the first."""
        prepare_transaction()
        lock_until_commit(f"spans:{self._sender}")

    def share(self, tenants: Collection[str]) -> None:
        """Work beside the requests of other tenants. One tenant's are often related, so they still take turns."""
        prepare_transaction()
        turns = [fingerprint(["spans", self._sender, tenant]) for tenant in sorted(tenants)[:_MOST_TURNS]]
        with connection.cursor() as cursor:
            cursor.execute(_SHARE, [turns, fingerprint(f"spans:{self._sender}")])

    def confirm(self) -> bool:
        """Whether every look-up still gives what it gave. From here to the commit, no other request can change that.

        The caller must wait for no tenant after this, since others wait here with their tenants locked.
        """
        prepare_transaction()
        lock_until_commit(f"saving spans:{self._sender}")
        return all(set(self._contents(query, wanted)) == found for query, wanted, found in self._read)

    def with_ancestors(self, keys: Collection[str]) -> list[Span]:
        return self._select(
            f"""
            WITH RECURSIVE line AS (
                SELECT span.* FROM {_WANTED}, LATERAL ({_OF_SENDER} AND key = wanted.value OFFSET 0) span
                UNION SELECT span.* FROM line, LATERAL ({_OF_SENDER} AND key = line.parent OFFSET 0) span
            )
            SELECT content FROM line
            """,
            keys,
        )

    def descendants(self, keys: Collection[str]) -> list[Span]:
        children = f"{_OF_SENDER} AND parent <> '' AND parent ="
        return self._select(
            f"""
            WITH RECURSIVE tree AS (
                SELECT span.* FROM {_WANTED}, LATERAL ({children} wanted.value OFFSET 0) span
                UNION SELECT span.* FROM tree, LATERAL ({children} tree.key OFFSET 0) span
            )
            SELECT content FROM tree
            """,
            keys,
        )

    def possible_twins(self, spans: Collection[Span]) -> list[Span]:
        return self._sharing_an_id(spans) + self._alike(spans)

    def _sharing_an_id(self, spans: Iterable[Span]) -> list[Span]:
        return self._select(
            f"""
            SELECT content FROM {_WANTED}, LATERAL (
                {_OF_SENDER} AND shared_id <> '' AND shared_id = wanted.value LIMIT 1000
            ) span
            """,
            {span.shared_id for span in spans} - {""},
        )

    def _alike(self, spans: Iterable[Span]) -> list[Span]:
        """Spans with equal inputs share one look-up, over the time that they cover together."""
        periods: dict[tuple[int, str], tuple[int, int]] = {}
        for span in spans:
            if (likeness := span.likeness) is not None:
                call = span.observed
                start, end = periods.get((likeness, call.witness), (call.start, call.end))
                periods[likeness, call.witness] = min(start, call.start), max(end, call.end)
        overlapping = f"""
            SELECT content FROM usage_recentspan
            WHERE likeness = (value -> 0)::bigint AND sender IS NOT DISTINCT FROM %(sender)s
                AND end_ns BETWEEN (value -> 2)::bigint AND (value -> 3)::bigint + {LONGEST_CALL}
                AND start_ns <= (value -> 3)::bigint
        """
        # With two ranges in place of <>, the index skips the witness's own spans, which are usually all there are.
        return self._select(
            f"""
            SELECT content FROM jsonb_array_elements(%(wanted)s::jsonb) wanted (value), LATERAL (
                {overlapping} AND witness < value ->> 1 UNION ALL {overlapping} AND witness > value ->> 1 OFFSET 0
            ) span
            """,
            [(*kind, *period) for kind, period in periods.items()],
        )

    def _select(self, query: str, wanted: Collection[object]) -> list[Span]:
        if not wanted:
            return []
        as_json = exactjson.dumps(list(wanted))
        contents = self._contents(query, as_json)
        self._read.append((query, as_json, set(contents)))
        return self.decoded(contents)

    def _contents(self, query: str, wanted: str) -> list[str]:
        with connection.cursor() as cursor:
            cursor.execute(query, {"sender": self._sender, "wanted": wanted})
            return [content for (content,) in cursor.fetchall()]

    @staticmethod
    def decoded(contents: Iterable[str]) -> list[Span]:
        return list(map(_decode, contents))

    def save(self, spans: Collection[Span], replacing: Collection[str]) -> None:
        if replacing:
            RecentSpan.objects.filter(sender=self._sender, key__in=replacing).delete()
        if not spans:
            return
        now = timezone.now().isoformat()
        columns = "sender, stored_at, key, parent, content, shared_id, likeness, witness, start_ns, end_ns"
        with (
            connection.cursor() as cursor,
            connection.wrap_database_errors,
            cursor.copy(f"COPY usage_recentspan ({columns}) FROM STDIN") as copy,
        ):
            for span in spans:
                copy.write_row((self._sender, now, span.key, span.parent, _encode(span).decode(), *_of_call(span)))


def _of_call(span: Span) -> tuple[object, ...]:
    if call := span.call:
        return span.shared_id, span.likeness, call.witness, call.start, call.end
    return "", None, "", None, None


def forget_old_spans() -> int:
    cutoff, removed = timezone.now() - KEPT_FOR, 0
    with connection.cursor() as cursor:
        while True:
            cursor.execute(
                """
                DELETE FROM usage_recentspan WHERE ctid = ANY(ARRAY(
                    SELECT ctid FROM usage_recentspan WHERE stored_at < %s LIMIT %s FOR UPDATE SKIP LOCKED
                ))
                """,
                [cutoff, _DELETED_AT_ONCE],
            )
            removed += cursor.rowcount
            if cursor.rowcount < _DELETED_AT_ONCE:
                return removed


def rename_sender(former: str, present: str) -> None:
    """When a tenant is merged or renamed, its keys' next spans must still find their relatives."""
    senders = RecentSpan.objects.filter(senders_of([former])).values_list("sender", flat=True).distinct()
    for old in sorted({former, *senders}):
        new = present + old.removeprefix(former)
        with transaction.atomic():
            for sender in sorted({old, new}):
                RecentSpans(sender).lock()
            taken = RecentSpan.objects.filter(sender=new).values("key")
            RecentSpan.objects.filter(sender=old).exclude(key__in=taken).update(sender=new)
