"""Passing a body's chunks on, and reading ahead from the end of the answer to its usage.

Chat Completions and Converse send the usage after the chunk that ends the answer, which is where many apps stop
reading. So that chunk is held back until the usage is in. A provider that stalls there delays it by TAIL_SECONDS.
"""

import asyncio
import threading
from collections.abc import AsyncGenerator, Callable, Generator, Iterator

from costtracker_client.bodies import Body
from costtracker_client.generators import Inner

TAIL_SECONDS = 2.0


class _Tail:
    """What has been read ahead, and the error that ended the reading."""

    def __init__(self, body: Body) -> None:
        self._body = body
        self._chunks: list[bytes] = []
        self._error: Exception | None = None

    def read(self, chunks: Iterator[bytes], goes_on: Callable[[], bool] = lambda: True) -> None:
        try:
            while self._body.awaits_usage and goes_on():
                self._chunks.append(self._body.feed(next(chunks)))
        except StopIteration:
            self._body.awaits_usage = False
        except Exception as error:
            self._error = error

    @property
    def is_over(self) -> bool:
        return self._error is not None or not self._body.awaits_usage

    async def aread(self, chunks: Inner) -> None:
        try:
            async for chunk in chunks:
                self._chunks.append(self._body.feed(chunk))
                if not self._body.awaits_usage:
                    return
            self._body.awaits_usage = False
        except Exception as error:
            self._error = error

    def replay(self) -> Iterator[bytes]:
        yield from filter(None, self._chunks)
        if self._error:
            raise self._error


def passed_on(
    chunks: Generator[bytes, None, None], body: Body, has_arrived: Callable[[], bool] = lambda: False
) -> Generator[bytes, None, None]:
    """What the caller is to receive. `has_arrived` tells whether the next chunk can be read without waiting."""
    reader = None
    try:
        for chunk in chunks:
            passed, tail = body.feed(chunk), None
            if body.awaits_usage:
                tail = _Tail(body)
                tail.read(chunks, has_arrived)
                if not tail.is_over:
                    reader = _read_ahead(tail, chunks)
            if passed:
                yield passed
            if tail:
                if reader:
                    reader.join()
                yield from tail.replay()
        if passed := body.rest():
            yield passed
    finally:
        if not (reader and reader.is_alive()):
            chunks.close()


def _read_ahead(tail: _Tail, chunks: Iterator[bytes]) -> threading.Thread | None:
    """In a thread, since a read that has begun cannot be given a shorter time-out."""
    reader = threading.Thread(target=tail.read, args=[chunks], name="costtracker-tail", daemon=True)
    try:
        reader.start()
    except RuntimeError:
        # The interpreter is exiting, or is out of threads.
        tail.read(chunks)
        return None
    reader.join(TAIL_SECONDS)
    return reader


async def apassed_on(chunks: Inner, body: Body) -> AsyncGenerator[bytes, None]:
    reader = None
    try:
        async for chunk in chunks:
            passed, tail = body.feed(chunk), None
            if body.awaits_usage:
                tail = _Tail(body)
                if _runs_asyncio():
                    reader = asyncio.ensure_future(tail.aread(chunks))
                    await asyncio.wait([reader], timeout=TAIL_SECONDS)
                else:
                    await tail.aread(chunks)
            if passed:
                yield passed
            if tail:
                if reader:
                    await reader
                for passed in tail.replay():
                    yield passed
        if passed := body.rest():
            yield passed
    finally:
        if reader and not reader.done():
            reader.cancel()
        else:
            await chunks.aclose()


def _runs_asyncio() -> bool:
    """The SDKs run on trio too."""
    try:
        return asyncio.current_task() is not None
    except RuntimeError:
        return False
