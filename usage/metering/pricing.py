"""Who sold a call, and which of the book's rates it pays."""

from collections.abc import Mapping
from datetime import datetime
from typing import Protocol

from usage.metering.book import PriceBook
from usage.metering.conditions import AUDIO_UNITS, with_caveat
from usage.metering.cost import Rates
from usage.metering.gateway_names import GATEWAYS

Units = Mapping[str, int]

_GROQS_LEAST_SECONDS = 10


class Priceable(Protocol):
    """A call, on its way in or stored."""

    provider: str
    provider_assumed: bool | None
    model: str
    requested_model: str
    called_at: datetime
    service_tier: str
    region: str
    requests: int | None
    input_tokens: int | None
    fragment: str


def seller_of(call: Priceable, book: PriceBook) -> str:
    """The provider's id. Where the source named none, or only a gateway, it is a guess that is made anew each time."""
    if not call.provider or call.provider in GATEWAYS:
        return _guess(call, book, call.provider)
    if call.provider_assumed is not False and _was_guessed(call, book):
        return _guess(call, book, "") or call.provider
    return book.provider(call.provider, call.model)


def _was_guessed(call: Priceable, book: PriceBook) -> bool:
    """Release 0.1 did not note its guesses. One that went by the look of a name, and found no model, still shows."""
    if call.provider_assumed:
        return True
    if book.models(call.provider, call.model):
        return False
    return call.provider in (book.maker(call.model), book.maker(call.model.partition(":")[0]))


def _guess(call: Priceable, book: PriceBook, gateway: str) -> str:
    if gateway and book.models(gateway, call.model):
        return gateway
    # The model in an answer has lost the `azure/` or the ARN that the request had.
    if call.requested_model and (seller := book.named_seller(call.requested_model)):
        return seller
    # Ollama repeats the name that it was asked for, which may lack the tag that tells it from the hosted model.
    if '"eval_count":' in call.fragment:
        return book.matcher.own_seller(call.model) or gateway
    return book.provider(gateway, call.model)


def rates_for(call: Priceable, book: PriceBook, provider: str, tenant: str, units: Units) -> Rates | None:
    """The rates in force for a call that used these rare units, with a caveat if they may not be what it paid."""
    if not call.model or call.input_tokens is None:
        return None
    model, size = call.model, call.input_tokens
    if call.requests:
        size //= call.requests
    is_unknown_profile = call.requested_model.startswith("arn:")
    if is_unknown_profile and book.models(provider, call.requested_model):
        model, is_unknown_profile = call.requested_model, False
    rates = book.rates(provider, model, call.called_at, tenant, call.service_tier, size, call.region)
    if rates is None:
        return None
    if is_unknown_profile:
        return with_caveat(rates, "its profile does not say whether it is global or regional; add its ARN as an alias")
    if units:
        if _lacks_audio_rate(rates, units) and book.charges_more_for_audio(provider, model, call.called_at, tenant):
            return with_caveat(rates, "audio paid the rate for text, though the provider charges more for it")
        if provider == "groq" and 0 < units.get("inputAudioHour", units.get("audioHour", 0)) < _GROQS_LEAST_SECONDS:
            return with_caveat(rates, f"Groq bills at least {_GROQS_LEAST_SECONDS} seconds of audio")
    if call.requests:
        as_one = book.rates(provider, model, call.called_at, tenant, call.service_tier, call.input_tokens, call.region)
        if as_one and as_one.rates != rates.rates:
            return with_caveat(rates, "it adds up several requests, and any long one among them paid more")
    return rates


def _lacks_audio_rate(rates: Rates, units: Units) -> bool:
    if "audioHour" in rates.rates or "inputAudioHour" in rates.rates:
        return False
    return any(unit in units and unit not in rates.rates for unit in AUDIO_UNITS)
