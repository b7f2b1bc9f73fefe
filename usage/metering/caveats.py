"""Why a call's rates may not be what it paid, although every count was read."""

import re
from collections.abc import Mapping
from datetime import datetime
from functools import lru_cache
from typing import Protocol

from usage.metering.book import PriceBook
from usage.metering.conditions import AUDIO_UNITS
from usage.metering.cost import Rates

Units = Mapping[str, int]

_GROQS_LEAST_SECONDS = 10
_SMALLEST_IMAGE_TOKENS = 196
_SPECIAL_MODEL = re.compile(r"audio|realtime|transcribe|live|sonic|image|banana|search|sonar|us-gov|deepseek|gpt-oss")
_AUDIO_MODEL = re.compile(r"audio|realtime|transcribe|live|sonic")
_ALWAYS_SEARCHES = re.compile(r"gpt-.*-search-(preview|api)")
# What a fragment has if its response divides the tokens by kind.
_DIVIDES_AUDIO = re.compile(r'audio|modality|"(prompt|input)_tokens?_details":\{[^}]*text_tokens')
_DIVIDES_OUTPUT = re.compile(
    r'"(candidates_tokens_details|output_tokens_by_modality)"|"(completion|output)_tokens_details":\{[^}]*text_tokens'
)
_SMALLER_SEARCH = re.compile(r'"search_context_size":"(low|medium)"')


class Priceable(Protocol):
    provider: str
    provider_assumed: bool | None
    model: str
    requested_model: str
    called_at: datetime
    service_tier: str
    region: str
    requests: int | None
    input_tokens: int | None
    output_tokens: int | None
    cache_read_tokens: int
    cache_write_tokens: int
    cache_write_1h_tokens: int
    reasoning_tokens: int
    web_searches: int
    fragment: str
    source: str
    other_sources: str
    response_id: str
    doubt: str


def caveat_for(
    call: Priceable, book: PriceBook, provider: str, model: str, tenant: str, rates: Rates, units: Units
) -> str:
    """The reason to doubt the cost, or "". Each test starts with a cheap term that rules out most calls."""
    if book.resembles_only(provider, model) and is_listed(call, book, provider, model, tenant):
        return "its name only resembles this model's; add it as an alias, or give it a price"
    if call.cache_write_1h_tokens and _lacks_1h_rate(rates, model) and is_listed(call, book, provider, model, tenant):
        return "1-hour cache writes paid the rate for 5 minutes, though the provider charges more for them"
    if units and (caveat := _of_audio(call, book, provider, model, tenant, rates, units)):
        return caveat
    if not _is_special(model):
        return ""
    if _has_a_clouds_own_price(provider, model) and is_listed(call, book, provider, model, tenant):
        return "this cloud has a price of its own for the model, which the catalogue lacks"
    has_search_fee = "request" in rates.rates and _SMALLER_SEARCH.search(call.fragment)
    if has_search_fee and is_listed(call, book, provider, model, tenant):
        return "the catalogue has only the fee for the largest search context, and this request's was smaller"
    return _of_special_model(call, model.lower(), rates, units)


@lru_cache(maxsize=4096)
def _is_special(model: str) -> bool:
    return _SPECIAL_MODEL.search(model.lower()) is not None


def is_listed(call: Priceable, book: PriceBook, provider: str, model: str, tenant: str) -> bool:
    """Whether the price is the catalogue's. An admin's own is taken at its word."""
    in_force = book.list_in_force(provider, model, call.called_at, tenant)
    return in_force is not None and in_force.from_catalogue


def _has_a_clouds_own_price(provider: str, model: str) -> bool:
    """AWS GovCloud charges more than other regions. Azure runs open models itself, at several times their price."""
    name = model.lower()
    if provider == "azure":
        return "deepseek" in name or "gpt-oss" in name
    return provider == "aws" and "us-gov" in name


def _lacks_1h_rate(rates: Rates, model: str) -> bool:
    return "claude" in model.lower() and rates.rates.get("cacheWrite1h") == rates.rates.get("cacheWrite")


def _of_audio(
    call: Priceable, book: PriceBook, provider: str, model: str, tenant: str, rates: Rates, units: Units
) -> str:
    if _lacks_audio_rate(rates, units) and book.charges_more_for_audio(provider, model, call.called_at, tenant):
        return "audio paid the rate for text, though the provider charges more for it"
    if provider == "groq" and 0 < units.get("inputAudioHour", units.get("audioHour", 0)) < _GROQS_LEAST_SECONDS:
        return f"Groq bills at least {_GROQS_LEAST_SECONDS} seconds of audio"
    not_audio = (call.input_tokens or 0) - units.get("inputAudio", 0)
    has_cached_audio = "inputAudio" in units and call.cache_read_tokens > not_audio
    if has_cached_audio and "cacheAudioRead" not in units and _costs_more(rates, "inputAudio", "input"):
        return "its usage does not say how much of the cached input was audio"
    return ""


def _lacks_audio_rate(rates: Rates, units: Units) -> bool:
    if "audioHour" in rates.rates or "inputAudioHour" in rates.rates:
        return False
    return any(unit in units and unit not in rates.rates for unit in AUDIO_UNITS)


def _of_special_model(call: Priceable, name: str, rates: Rates, units: Units) -> str:
    """Libraries and traces often keep only the plain counts of a model whose work is mostly not text."""
    if _ALWAYS_SEARCHES.search(name) and "request" not in rates.rates:
        return "each request also pays for a web search, and the price has no rate for requests"
    if "sonar-deep-research" in name and not call.web_searches and "num_search_queries" not in call.fragment:
        return "its usage does not count the searches, which deep research bills on top of the tokens"
    if _costs_more(rates, "inputAudio", "input") and _may_hide_audio(call, name, units):
        return "its usage does not say how much was audio, which costs more than text"
    if _costs_more(rates, "outputImage", "output") and _may_hide_images(call, units):
        return "its usage does not say how much of the output was images, which cost more than text"
    return ""


def _may_hide_audio(call: Priceable, name: str, units: Units) -> bool:
    if units or not call.input_tokens or not _AUDIO_MODEL.search(name):
        return False
    # The fragment has the model's name, which may itself say "audio".
    return not _DIVIDES_AUDIO.search(call.fragment.lower().replace(name, ""))


def _may_hide_images(call: Priceable, units: Units) -> bool:
    if "outputImage" in units or (call.output_tokens or 0) - call.reasoning_tokens < _SMALLEST_IMAGE_TOKENS:
        return False
    return not _DIVIDES_OUTPUT.search(call.fragment)


def _costs_more(rates: Rates, unit: str, plain_unit: str) -> bool:
    return unit in rates.rates and rates.rates[unit] > rates.rates.get(plain_unit, 0)
