"""Entries made from a request alone, before it waits for its turn. Few need changing once the relatives are known."""

from collections.abc import Iterable
from contextlib import suppress

from usage.errors import BadInput
from usage.ledger.entry import Entry
from usage.pipeline import price_all
from usage.prices.store import current_book
from usage.sources.otlp.entries import entry_of
from usage.sources.otlp.family import Family
from usage.sources.otlp.reading import Delivery
from usage.sources.otlp.spans import Span, trace_of
from usage.sources.otlp.twins import group_by_call


class Drafts:
    def __init__(self, delivery: Delivery) -> None:
        self._tenant = delivery.sender.tenant
        self._book = current_book()
        self._family = Family(delivery.spans)
        self._stored_traces: set[str] = set()
        self._entries: dict[tuple[str, ...], Entry] = {}
        for group in group_by_call(self._family):
            # It is rejected when it is asked for.
            with suppress(BadInput):
                self._entries[keys_of(group)] = self._priced(group)

    @property
    def tenants(self) -> set[str]:
        return {entry.tenant for entry in self._entries.values()}

    def relate(self, family: Family, stored_keys: Iterable[str]) -> None:
        """From now on, a draft holds only if no span of its traces was stored before."""
        self._family = family
        self._stored_traces = set(map(trace_of, stored_keys))

    def entry(self, group: list[Span]) -> Entry:
        """The priced entry of the call that these spans saw."""
        for span in group:
            if trace_of(span.key) in self._stored_traces or trace_of(span.parent) in self._stored_traces:
                return self._priced(group)
        return self._entries.get(keys_of(group)) or self._priced(group)

    def _priced(self, group: list[Span]) -> Entry:
        entry = entry_of(group, self._family, self._tenant)
        price_all([entry], self._book)
        return entry


def keys_of(group: list[Span]) -> tuple[str, ...]:
    return tuple(span.key for span in group)
