"""The path of a call, from top to bottom. Every source hands its sealed entries to this module."""

from collections.abc import Iterable, Sequence

from usage.budgets.alerting import alert_on_new_spend
from usage.budgets.reserving import settle
from usage.diagnostics.alerting import alert_on_recent_calls
from usage.diagnostics.large_calls import diagnose
from usage.ledger import signals
from usage.ledger.entry import Entry
from usage.ledger.recording import IdScope, Outcome, open_batch, with_advisors
from usage.metering.book import PriceBook
from usage.prices.store import current_book


def price_and_store(entries: Sequence[Entry], id_scope: IdScope = IdScope.TENANT) -> list[Outcome]:
    price_all(entries, current_book())
    return store(entries, id_scope)


def price_all(entries: Iterable[Entry], book: PriceBook) -> None:
    for entry in with_advisors(entries):
        entry.price(book)


def store(entries: Sequence[Entry], id_scope: IdScope = IdScope.TENANT) -> list[Outcome]:
    """Store priced entries of one source in one transaction, as if one after the other."""
    if not entries:
        return []
    with open_batch(entries, id_scope) as batch:
        # A large call's recommendations are a column of its row, so they come before the write.
        diagnose(batch.changed)
        signals.recording.send(Entry, entries=batch.changed)
        batch.write()
        settle(batch.received)
        alert_on_recent_calls(batch.changed)
        alert_on_new_spend(batch.changed)
        signals.recorded.send(Entry, entries=batch.changed, received=batch.received)
    return batch.outcomes
