"""Metering the OpenAI and Anthropic SDKs at `send`, which every call style and every retry passes through."""

import inspect
from typing import Any

from costtracker_client.exchange import Exchange, Wrapping, exchange_for
from costtracker_client.logs import check_retries

# Where ChatOpenAI, ChatAnthropic and OpenAIEmbeddings keep their SDK clients, or resources of them.
_LANGCHAIN_CLIENTS = ("root_client", "root_async_client", "_client", "_async_client", "client", "async_client")


class _Metered:
    """Stands in for an SDK's HTTP client, which is left as it is because other clients may share it."""

    http: Any
    wrapping: Wrapping

    def __init__(self, http: Any, wrapping: Wrapping) -> None:
        vars(self).update(http=http, wrapping=wrapping)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # `with_options()` hands this to the copy, which checks its type.
        return type(self.http)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "http"), name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self.http, name, value)


class _MeteredSync(_Metered):
    def send(self, request: Any, **options: Any) -> Any:
        exchange = exchange_for(self.wrapping, request)
        if exchange is None:
            return self.http.send(request, **options)
        if exchange.enforces:
            exchange.attempt.reserve()
        try:
            response = self.http.send(exchange.request, **options)
            if exchange.may_refuse_usage(response) and exchange.refuses_usage(response.read()):
                response = self.http.send(request, **options)
        except BaseException as error:
            exchange.attempt.fail(error)
            raise
        exchange.observe(response, options.get("stream", False))
        return response


class _MeteredAsync(_Metered):
    async def send(self, request: Any, **options: Any) -> Any:
        exchange = exchange_for(self.wrapping, request)
        if exchange is None:
            return await self.http.send(request, **options)
        if exchange.enforces:
            await _reserve_in_thread(exchange)
        try:
            response = await self.http.send(exchange.request, **options)
            if exchange.may_refuse_usage(response) and exchange.refuses_usage(await response.aread()):
                response = await self.http.send(request, **options)
        except BaseException as error:
            exchange.attempt.fail(error)
            raise
        exchange.observe(response, options.get("stream", False))
        return response


async def _reserve_in_thread(exchange: Exchange) -> None:
    # Both SDKs require anyio, and run on trio as well as asyncio.
    from anyio import to_thread

    try:
        await to_thread.run_sync(exchange.attempt.reserve, abandon_on_cancel=True)
    except BaseException:
        exchange.attempt.withdraw()
        raise


def wrap(client: Any, wrapping: Wrapping) -> None:
    sdks = [client] if _is_sdk(client) else _sdks_of_model(client)
    if not sdks:
        raise TypeError(
            f"cannot wrap a {type(client).__name__}: pass an OpenAI or Anthropic client, or a LangChain model "
            "built on one. For other models use CostCallback or Tracker.record."
        )
    for sdk in sdks:
        http = sdk._client.http if isinstance(sdk._client, _Metered) else sdk._client
        sdk._client = (_MeteredAsync if inspect.iscoroutinefunction(http.send) else _MeteredSync)(http, wrapping)
    name = getattr(client, "model", None) or type(client).__name__
    check_retries(name, sdks[0].max_retries)


def _is_sdk(client: object) -> bool:
    return hasattr(client, "max_retries") and hasattr(getattr(client, "_client", None), "send")


def _sdks_of_model(model: Any) -> list[Any]:
    if hasattr(model, "fallbacks"):
        return [sdk for runnable in model.runnables for sdk in _sdks_of_model(runnable)]
    if hasattr(model, "bound"):
        return _sdks_of_model(model.bound)
    held = [getattr(model, name, None) for name in _LANGCHAIN_CLIENTS]
    sdks = [sdk for part in held for sdk in (part, getattr(part, "_client", None)) if _is_sdk(sdk)]
    if sdks and hasattr(model, "callbacks"):
        # Importing it starts following LangChain's runs, which tells retries and fallbacks from new requests.
        import costtracker_client.langchain  # noqa: F401
    return sdks
