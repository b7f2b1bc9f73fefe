"""The path of a call, from top to bottom. Every source hands its sealed entries to this module."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from django.db import transaction

from usage.billing.reconciliation.gap_alerts import end_gap_alerts
from usage.budgets.alerting import alert_on_new_spend, end_outdated_alerts
from usage.budgets.deployments import note_deployments
from usage.budgets.holds import settle
from usage.budgets.similar_tenants import warn_of_similar_tenants
from usage.diagnostics.alerting import alert_on_recent_calls, end_alerts_of_priced_models
from usage.diagnostics.large_calls import diagnose
from usage.diagnostics.thresholds import in_force
from usage.ledger import signals
from usage.ledger.batch import IdScope, Outcome, Replacing, open_batch, with_advisors
from usage.ledger.entry import Entry
from usage.ledger.history.removal import withdraw
from usage.ledger.table import locked, refresh_if_taken_for_empty
from usage.metering.book import PriceBook
from usage.prices.store import current_book

_LARGE_BATCH = 200


class Stored(NamedTuple):
    outcomes: list[Outcome]
    warnings: dict[str, str]
    """Each warning, by the slug of the tenant that it is about."""


def price_and_store(entries: Sequence[Entry], id_scope: IdScope = IdScope.TENANT) -> Stored:
    price_all(entries, current_book())
    return store_with_warnings(entries, id_scope)


def price_all(entries: Iterable[Entry], book: PriceBook) -> None:
    for entry in with_advisors(entries):
        entry.price(book)


def store(
    entries: Sequence[Entry], id_scope: IdScope = IdScope.TENANT, withdrawing: Sequence[Entry] = ()
) -> list[Outcome]:
    return store_with_warnings(entries, id_scope, withdrawing=withdrawing).outcomes


def store_with_warnings(
    entries: Sequence[Entry],
    id_scope: IdScope = IdScope.TENANT,
    replacing: Replacing | None = None,
    withdrawing: Sequence[Entry] = (),
) -> Stored:
    """Store priced entries of one source in one transaction, as if one after the other.

    `replacing` names the stored reports that entries are new readings of. `withdrawing` are stored reports that have
    turned out to be no calls of their own, and go first.
    """
    if not entries:
        if withdrawing:
            with locked({report.tenant_id for report in withdrawing}) as table:
                withdraw(table, withdrawing)
        return Stored([], {})
    with open_batch(entries, id_scope, replacing, withdrawing) as batch:
        # A reservation's estimate and a large call's recommendations go in the call's row, so they come first.
        settle(batch.received, batch.changed)
        thresholds = in_force({entry.tenant_id for entry in batch.changed}) if batch.changed else None
        diagnose(batch.changed, thresholds)
        signals.recording.send(Entry, entries=batch.changed)
        signals.replacing.send(Entry, pairs=batch.replaced)
        batch.write()
        note_deployments(batch.changed)
        alert_on_recent_calls(batch.changed, thresholds, batch.largest_run)
        alert_on_new_spend(batch.changed)
        warnings = warn_of_similar_tenants(batch.with_namesakes)
        signals.recorded.send(Entry, entries=batch.changed, received=batch.received)
    if len(entries) >= _LARGE_BATCH:
        transaction.on_commit(refresh_if_taken_for_empty, robust=True)
    return Stored(batch.outcomes, warnings)


def review_alerts() -> None:
    """After stored history has changed: end the alerts whose causes went with it, so that they can be raised again."""
    end_outdated_alerts()
    end_alerts_of_priced_models()
    end_gap_alerts()
