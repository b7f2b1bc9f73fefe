"""Priced entries on their way from one process to another."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from usage.ledger.entry import Entry
from usage.ledger.recording import with_advisors
from usage.metering.cost import Rates

_decoder = msgspec.msgpack.Decoder(list[Entry])


class PackedEntries(NamedTuple):
    """msgspec packs entries several times faster than pickle does. Their few rates are left to pickle."""

    data: bytes
    rates: dict[int, Rates]


def pack(entries: Sequence[Entry]) -> PackedEntries:
    """The entries are left without their rates."""
    rates = {}
    for entry in with_advisors(entries):
        if entry.rates:
            rates[entry.rates.id], entry.rates = entry.rates, None
    return PackedEntries(msgspec.msgpack.encode(entries), rates)


def unpack(packed: PackedEntries) -> list[Entry]:
    entries = _decoder.decode(packed.data)
    for entry in with_advisors(entries):
        if entry.rate_card_id is not None:
            entry.rates = packed.rates[entry.rate_card_id]
    return entries
