"""Making the next item while the caller works on this one: in a thread, or on another core."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, TypeVar

import msgspec

from usage.errors import BadInput
from usage.ledger.batch import with_advisors
from usage.ledger.entry import Entry
from usage.metering.cost import Rates

Item = TypeVar("Item")


def in_a_thread(items: Iterator[Item]) -> Iterator[Item]:
    """Python runs one thread at a time, so this gains only while the caller waits for PostgreSQL."""
    with ThreadPoolExecutor(1) as maker:
        upcoming = maker.submit(next, items, None)
        while (item := upcoming.result()) is not None:
            upcoming = maker.submit(next, items, None)
            yield item


def can_fork() -> bool:
    """A child would inherit the locks of other threads, with nobody to release them. And a daemon may have none."""
    if multiprocessing.current_process().daemon:
        return False
    return sys.platform == "linux" and threading.active_count() == 1 and len(os.sched_getaffinity(0)) > 1


def in_a_child_process(items: Iterator[Item]) -> Iterator[Item]:
    """A fork goes on with `items`, which must not use the database. Of what it changes, only the items come back."""
    with in_child_processes([items]) as (received,):
        yield from received


@contextmanager
def in_child_processes(shares: Sequence[Iterator[Item]]) -> Iterator[list[Iterator[Item]]]:
    """As `in_a_child_process`, with a fork for each share. All start at once."""
    children, pipes = [], []
    try:
        for items in shares:
            ours, theirs = multiprocessing.Pipe(duplex=False)
            pipes.append(ours)
            child = multiprocessing.get_context("fork").Process(target=_send_all, args=(items, theirs, pipes))
            child.start()
            children.append(child)
            theirs.close()
        yield [_received(pipe) for pipe in pipes]
    finally:
        for pipe in pipes:
            pipe.close()
        for child in children:
            child.join()


def _received(pipe: Connection) -> Iterator[Any]:
    try:
        while (item := pipe.recv()) is not None:
            if isinstance(item, Exception):
                raise item
            yield item
    except (EOFError, OSError):
        raise BadInput("The process that was reading the file has stopped. Import it again to add the rest.") from None


def _send_all(items: Iterator[Any], parent: Connection, parents_ends: Sequence[Connection]) -> None:
    # So that the child ends when it finds nobody listening, as it does if the parent is killed.
    for end in parents_ends:
        end.close()
    with suppress(BrokenPipeError, KeyboardInterrupt):
        try:
            for item in items:
                parent.send(item)
            parent.send(None)
        except BadInput as error:
            parent.send(BadInput(str(error)))
        except Exception as error:
            parent.send(RuntimeError(f"{type(error).__name__}: {error}"))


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
