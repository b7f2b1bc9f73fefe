"""Fetching genai-prices' published data, and checking it.

Its own updater drops the fields that it does not know, and we must see those to say that a cost is approximate.
"""

import re
import time as clock
from datetime import UTC, date, datetime, time
from decimal import Decimal
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import msgspec
import requests
from genai_prices import types

from usage import exactjson
from usage.errors import BadInput, shown
from usage.models.prices import MAX_RATE
from usage.prices.catalogue import Listing, UnknownConstraint

TIMEOUT = (5.0, 10.0)
MOST_SECONDS = 20.0
MOST_BYTES = 30 * 1024 * 1024

_TEXT_CLAUSES = {
    "equals": types.ClauseEquals,
    "contains": types.ClauseContains,
    "starts_with": types.ClauseStartsWith,
    "ends_with": types.ClauseEndsWith,
    "regex": types.ClauseRegex,
}
_LIST_CLAUSES = {"or": types.ClauseOr, "and": types.ClauseAnd}


class Download(NamedTuple):
    listing: Listing
    published_at: datetime | None


class _Tier(msgspec.Struct):
    start: int
    price: Decimal


class _Tiered(msgspec.Struct):
    base: Decimal
    tiers: list[_Tier]


_Rates = dict[str, Decimal | _Tiered | None]


class _Conditional(msgspec.Struct):
    prices: _Rates
    constraint: dict[str, Any] | None = None
    when: dict[str, Any] | None = None


class _Model(msgspec.Struct):
    id: str
    match: dict[str, Any]
    prices: _Rates | list[_Conditional]
    name: str | None = None
    price_variants: list[_Conditional] | None = None


class _Provider(msgspec.Struct):
    id: str
    name: str
    models: list[_Model]
    model_match: dict[str, Any] | None = None
    provider_match: dict[str, Any] | None = None
    fallback_model_providers: list[str] | None = None


def download(url: str) -> Download:
    """Raises BadInput, with the cause, for anything but a usable catalogue."""
    if not url.lower().startswith(("http://", "https://")):
        raise BadInput(f"{shown(url)} is not an http or https address")
    try:
        with requests.get(url, timeout=TIMEOUT, stream=True) as response:
            if response.status_code != 200:
                raise BadInput(f"{without_secrets(url)} answered {response.status_code}")
            content = _content(response)
    except BadInput:
        raise
    except requests.Timeout:
        raise BadInput(f"{without_secrets(url)} did not answer in time") from None
    except (OSError, ValueError):
        raise BadInput(f"the connection to {without_secrets(url)} failed") from None
    return Download(listing_from(content), _published_at(response.headers.get("Last-Modified")))


def without_secrets(url: str) -> str:
    """A mirror's address may hold a password or a token."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return "that address"
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def listing_from(content: bytes) -> Listing:
    try:
        data = exactjson.loads(content)
        if isinstance(data, dict):
            data = data.get("providers")
        listing = [_provider(provider) for provider in msgspec.convert(data, list[_Provider])]
    except (BadInput, ValueError, re.error) as error:
        raise BadInput(f"the download is not a genai-prices catalogue ({str(error)[:200]})") from None
    if not any(provider.models for provider in listing):
        raise BadInput("the download lists no model")
    return listing


def _content(response: requests.Response) -> bytes:
    content, deadline = bytearray(), clock.monotonic() + MOST_SECONDS
    for chunk in response.iter_content(16 * 1024):
        content += chunk
        if len(content) > MOST_BYTES:
            raise BadInput(f"the download is larger than {MOST_BYTES // 2**20} MB")
        if clock.monotonic() > deadline:
            raise requests.Timeout
    return bytes(content)


def _published_at(header: str | None) -> datetime | None:
    try:
        moment = parsedate_to_datetime(header or "")
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC)


def _provider(given: _Provider) -> types.Provider:
    return types.Provider(
        id=given.id,
        name=given.name,
        api_pattern="",
        model_match=_clause(given.model_match) if given.model_match else None,
        provider_match=_clause(given.provider_match) if given.provider_match else None,
        fallback_model_providers=given.fallback_model_providers,
        models=[_model(model) for model in given.models],
    )


def _model(given: _Model) -> types.ModelInfo:
    try:
        entries = given.prices if isinstance(given.prices, list) else [_Conditional(given.prices)]
        prices = [types.ConditionalPrice(_constraint(entry), prices=_rates(entry.prices)) for entry in entries]
        variants = [_variant(entry) for entry in given.price_variants or ()]
        return types.ModelInfo(given.id, _clause(given.match), given.name, prices=prices, price_variants=variants)
    except (ValueError, re.error) as error:
        raise ValueError(f"{shown(given.id)}: {error}") from None


def _variant(given: _Conditional) -> types.PriceVariant:
    when = {condition: str(value) for condition, value in (given.when or {}).items()}
    return types.PriceVariant(when, _rates(given.prices), _constraint(_Conditional({}, given.constraint)))


def _clause(given: object) -> Any:
    if not isinstance(given, dict) or len(given) != 1:
        raise ValueError(f"{shown(given)} is not a matching rule")
    [(kind, operand)] = given.items()
    if kind.rstrip("_") in _LIST_CLAUSES and isinstance(operand, list):
        return _LIST_CLAUSES[kind.rstrip("_")]([_clause(part) for part in operand])
    if kind not in _TEXT_CLAUSES or not isinstance(operand, str):
        raise ValueError(f"{shown(kind)} is not a kind of matching rule that this release knows")
    if kind == "regex":
        re.compile(operand)
    return _TEXT_CLAUSES[kind](operand)


def _constraint(entry: _Conditional) -> Any:
    given = {key: value for key, value in (entry.constraint or {}).items() if value is not None and key != "type"}
    if entry.when:
        return UnknownConstraint(tuple(sorted(given | entry.when)))
    if given.keys() == {"start_date"}:
        return types.StartDateConstraint(date.fromisoformat(str(given["start_date"])))
    if given.keys() == {"start_time", "end_time"}:
        return types.TimeOfDateConstraint(*(time.fromisoformat(str(given[end])) for end in ("start_time", "end_time")))
    return UnknownConstraint(tuple(sorted(given))) if given else None


def _rates(given: _Rates) -> types.ModelPrice:
    rates: dict[str, Decimal | types.TieredPrices] = {}
    for key, rate in given.items():
        if not key.isidentifier() or key.startswith("_") or key == "self":
            raise ValueError(f"{shown(key)} is not the name of a rate")
        if isinstance(rate, _Tiered):
            tiers = [types.Tier(tier.start, _checked(tier.price)) for tier in rate.tiers]
            rates[key] = types.TieredPrices(_checked(rate.base), tiers)
        elif rate is not None:
            rates[key] = _checked(rate)
    return types.ModelPrice(**rates)


def _checked(rate: Decimal) -> Decimal:
    if not rate.is_finite() or not 0 <= rate <= MAX_RATE:
        raise ValueError(f"a rate must be between 0 and {MAX_RATE:,}, not {shown(rate)}")
    return rate
