"""What `tracker.context` returns: a context manager, and a decorator for every kind of function."""

import inspect
import sys
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

from costtracker_client.blocks import Block, open_blocks
from costtracker_client.generators import Inner
from costtracker_client.scope import Details, RunCap

Function = TypeVar("Function", bound=Callable[..., Any])


class Context:
    def __init__(self, details: Details, max_calls: int | None, max_tokens: int | None) -> None:
        self._details, self._max_calls, self._max_tokens = details, max_calls, max_tokens
        self._blocks: list[Block] = []

    def __enter__(self) -> None:
        self._blocks.append(Block(self._details, self._new_cap(), sys._getframe(1)))

    def __exit__(self, *error: object) -> None:
        # Threads may share this object, and each ends its own block.
        own = [block for block in open_blocks.get() if block in self._blocks] or self._blocks
        block = own[-1]
        self._blocks.remove(block)
        block.end()

    def _new_cap(self) -> RunCap | None:
        if self._max_calls is None and self._max_tokens is None:
            return None
        return RunCap(self._max_calls, self._max_tokens)

    def _new_block(self) -> Block:
        return Block(self._details, self._new_cap(), None)

    def __call__(self, function: Function) -> Function:
        """Each call of the function gets a block of its own, and so caps of its own."""
        if inspect.isasyncgenfunction(function):
            decorate = _async_generator
        elif inspect.isgeneratorfunction(function):
            decorate = _generator
        elif inspect.iscoroutinefunction(function):
            decorate = _coroutine
        else:
            decorate = _function
        return cast(Function, wraps(function)(decorate(function, self._new_block)))


def _function(function: Callable[..., Any], new_block: Callable[[], Block]) -> Callable[..., Any]:
    def decorated(*args: Any, **kwargs: Any) -> Any:
        block = new_block()
        try:
            result = function(*args, **kwargs)
        finally:
            block.end()
        return _kept_within(block, result)

    return decorated


def _kept_within(block: Block, result: object) -> Any:
    """A plain function may return work that has not begun, such as a model's stream."""
    if inspect.isasyncgen(result):
        decorate = _async_generator
    elif inspect.isgenerator(result):
        decorate = _generator
    elif inspect.iscoroutine(result):
        decorate = _coroutine
    else:
        return result
    return decorate(lambda: result, lambda: Block({}, None, None, outer=block))()


def _coroutine(function: Callable[..., Any], new_block: Callable[[], Block]) -> Callable[..., Any]:
    async def decorated(*args: Any, **kwargs: Any) -> Any:
        block = new_block()
        try:
            return await function(*args, **kwargs)
        finally:
            block.end()

    return decorated


class _OwnBlocks:
    """A generator's blocks. They are in force only while it runs, in whichever thread or task that is."""

    def __init__(self, new_block: Callable[[], Block]) -> None:
        block = new_block()
        block.end()
        self._blocks: tuple[Block, ...] = (block,)

    def __enter__(self) -> None:
        self._token = open_blocks.set(self._blocks)

    def __exit__(self, *error: object) -> None:
        self._blocks = open_blocks.get()
        # The garbage collector can close a waiting task from another context, which has nothing to undo.
        with suppress(ValueError):
            open_blocks.reset(self._token)


def _resumed(blocks: _OwnBlocks, resume: Callable[[Any], Any], value: object) -> Any:
    with blocks:
        return resume(value)


async def _aresumed(blocks: _OwnBlocks, resume: Callable[[Any], Awaitable[Any]], value: object) -> Any:
    with blocks:
        return await resume(value)


def _generator(function: Callable[..., Any], new_block: Callable[[], Block]) -> Callable[..., Any]:
    def decorated(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        generator, blocks = function(*args, **kwargs), _OwnBlocks(new_block)
        resume, value = generator.send, None
        while True:
            try:
                item = _resumed(blocks, resume, value)
            except StopIteration as stop:
                return stop.value
            try:
                resume, value = generator.send, (yield item)
            except BaseException as error:
                resume, value = generator.throw, error

    return decorated


def _async_generator(function: Callable[..., Any], new_block: Callable[[], Block]) -> Callable[..., Any]:
    async def decorated(*args: Any, **kwargs: Any) -> AsyncGenerator[Any, Any]:
        generator, blocks = Inner(function(*args, **kwargs)), _OwnBlocks(new_block)
        resume: Callable[[Any], Awaitable[Any]] = generator.asend
        value = None
        while True:
            try:
                item = await _aresumed(blocks, resume, value)
            except StopAsyncIteration:
                return
            try:
                resume, value = generator.asend, (yield item)
            except BaseException as error:
                resume, value = generator.athrow, error

    return decorated
