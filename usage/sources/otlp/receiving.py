"""The path of a request's spans: find their relatives, group them by call, and bring the ledger in line."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass

import msgspec
from django.db import connection, transaction

from usage.errors import BadInput
from usage.ledger.batch import Outcome
from usage.ledger.destinations import destinations_of
from usage.ledger.tenant_locks import are_free, wait_until_free
from usage.sources.otlp.entries import Drafts, keys_of
from usage.sources.otlp.reading import Delivery
from usage.sources.otlp.recent import RecentSpans, sender_name
from usage.sources.otlp.same_call import group_by_call
from usage.sources.otlp.span_tree import Relatives
from usage.sources.otlp.spans import Placement, Span
from usage.sources.otlp.storing import Revision, store_revisions
from usage.sources.rest.ingest import IngestReply, Rejection

_MOST_LISTED = 10
"""If each of a call's spans listed all the others, they would take the square of their number to store."""


@dataclass
class Receipt:
    reply: IngestReply
    """The reply counts calls, and a further span of the same call counts as a duplicate."""
    skipped: int
    """How many records were not of calls."""


class _OvertakenError(Exception):
    """Another request has stored relatives of these spans since they were looked up."""


def receive(delivery: Delivery, job_id: int | None = None) -> Receipt:
    """Store the spans and their calls in one transaction.

    The keys that have no tenant are one sender, and a span's tenant may be known only from its relatives. So their
    requests go side by side, and one that turns out to have missed a relative is rolled back and goes again alone.
    """
    if not delivery.spans:
        return _empty_receipt(delivery)
    # Within a caller's transaction, a writer that waits for the first try's tenants is not woken by its rollback.
    if not (delivery.sender.tenant or connection.in_atomic_block):
        with suppress(_OvertakenError):
            return _store(delivery, job_id, alone=False)
    return _store(delivery, job_id, alone=True)


def _empty_receipt(delivery: Delivery) -> Receipt:
    reply = IngestReply(rejected=list(delivery.rejected), warnings=list(delivery.warnings))
    return Receipt(reply, skipped=delivery.records - delivery.calls - len(delivery.rejected))


def _store(delivery: Delivery, job_id: int | None, *, alone: bool) -> Receipt:
    receipt, drafts = _empty_receipt(delivery), Drafts(delivery)
    recent = RecentSpans(sender_name(delivery.sender.tenant, delivery.sender.user))
    if not delivery.sender.tenant:
        _wait_for(drafts.tenants)
    with transaction.atomic():
        if alone:
            recent.lock()
        else:
            recent.share(drafts.tenants)
        relatives, groups = _related(recent, delivery)
        drafts.relate(relatives.family, relatives.stored_keys)
        revisions = _revisions(groups, drafts, delivery, receipt)
        store_revisions(revisions, _former_placements(relatives, revisions), job_id)
        for revision in revisions:
            if revision.outcome != Outcome.ANOTHER_USERS:
                for span, placement in _misplaced(revision.spans, revision.placement):
                    span.placement, relatives.changed[span.key] = placement, span
        if not (alone or recent.confirm()):
            raise _OvertakenError
        relatives.save()
    _count(receipt, [revision for revision in revisions if revision.was_sent], delivery, relatives)
    return receipt


def _wait_for(tenants: set[str]) -> None:
    """A busy tenant is waited for before any lock is taken that other tenants' requests may need."""
    tenant_ids = destinations_of(tenants).ids.values() if tenants else ()
    with transaction.atomic():
        free = are_free(tenant_ids)
        # A commit would wait for the disk.
        transaction.set_rollback(True)
    if not free:
        wait_until_free(tenant_ids)


def _related(recent: RecentSpans, delivery: Delivery) -> tuple[Relatives, list[list[Span]]]:
    """The relatives, and their spans grouped by call. They are changed as they are stored, so each try gets copies."""
    for sparing in (True, False):
        arrived = {key: copy(span) for key, span in delivery.spans.items()}
        relatives = Relatives(recent, arrived, sparing=sparing)
        groups = group_by_call(relatives.family)
        if relatives.suffice_for(groups):
            break
    return relatives, groups


def _revisions(groups: list[list[Span]], drafts: Drafts, delivery: Delivery, receipt: Receipt) -> list[Revision]:
    """The calls that were sent, and the stored ones that have changed. A call that is sent again may have been lost."""
    revisions = []
    for group in groups:
        place = _place(group, delivery)
        try:
            entry = drafts.entry(group)
        except BadInput as error:
            if place is not None:
                receipt.reply.rejected.append(Rejection(place, group[0].key, str(error)))
            continue
        keys = keys_of(group) if len(group) > 1 else ()
        placement = Placement(entry.tenant, entry.external_id, entry.content_hash, keys)
        if place is not None or _misplaced(group, placement):
            revisions.append(Revision(group, entry, placement, place))
    return revisions


def _misplaced(group: list[Span], placement: Placement) -> list[tuple[Span, Placement]]:
    """The spans that do not yet say that they are counted there, each with what it should say."""
    of_others = placement
    if len(group) > _MOST_LISTED:
        of_others = msgspec.structs.replace(placement, spans=placement.spans[:1])
    wanted = [(group[0], placement), *((span, of_others) for span in group[1:])]
    return [(span, each) for span, each in wanted if span.placement != each]


def _place(group: list[Span], delivery: Delivery) -> int | None:
    for span in group:
        if span.key in delivery.places:
            return delivery.places[span.key]
    return None


def _former_placements(relatives: Relatives, revisions: list[Revision]) -> set[Placement]:
    """Where the revised calls were stored, and where spans that turned out not to be calls were."""
    placements = set()
    for revision in revisions:
        placements |= revision.former_placements
    for span in relatives.changed.values():
        if span.placement and span.call is None:
            placements.add(span.placement)
            span.placement = None
    return placements


def _count(receipt: Receipt, sent: list[Revision], delivery: Delivery, relatives: Relatives) -> None:
    reply = receipt.reply
    wrappers = len([key for key in delivery.places if relatives.family[key].call is None])
    receipt.skipped += wrappers
    unsealed = len(reply.rejected) - len(delivery.rejected)
    reply.duplicates += delivery.calls - wrappers - unsealed - len(sent)
    entries = [revision.entry for revision in sent]
    reply.count([revision.outcome for revision in sent], entries, [revision.place or 0 for revision in sent])
