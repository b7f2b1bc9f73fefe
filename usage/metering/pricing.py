"""Who sold a call, and which of the book's rates it pays."""

import re
from decimal import Decimal

from usage.metering.book import PriceBook
from usage.metering.caveats import Priceable, Units, caveat_for, is_listed
from usage.metering.conditions import with_caveat
from usage.metering.cost import Rates
from usage.metering.counts import Counts
from usage.metering.doubts import DOUBTS, NO_OUTPUT, REFUSAL, SUM_OF_REQUESTS
from usage.metering.factors import GLOBAL, factor_for
from usage.metering.gateway_names import GATEWAYS, is_bedrock_name, seller_of_message
from usage.metering.matching import plain_name
from usage.metering.refusals import BILLED_CATEGORIES, FREE_CATEGORIES, may_refuse, refusal_before_output
from usage.metering.regions import ran_anywhere, region_in_name

UNKNOWN_REGION = "it does not say whether it ran globally or in one region, which costs more"
_CLOUDS = ("aws", "google")
_DISPUTED_SHARE, _DISPUTED_USD = Decimal("0.02"), Decimal("0.001")
_OTHER_MODELS_WORK = re.compile(r'"(advisor|fallback)_message"')

_ARN = re.compile(r"arn(:|%3[aA])aws")
_GATEWAYS_SONAR = frozenset({"perplexity/sonar", *(f"{gateway}/perplexity/sonar" for gateway in GATEWAYS)})
_STATE_NO_CHARGE = ("openai", "anthropic", "google", "azure", "aws", "mistral", "cohere", "deepseek", "groq")
_BARE_COST = re.compile(r'"cost":[0-9]')
_SIGNS_OF_A_CHARGE = re.compile(r'"(is_byok|cost_details|cost_in_usd_ticks|market_cost)"')


def seller_of(call: Priceable, book: PriceBook) -> str:
    """The provider's id. Where the source named none, or only a gateway, it is a guess that is made anew each time."""
    if not call.provider or call.provider in GATEWAYS:
        return _guess(call, book, call.provider)
    if call.provider_assumed is not False and _was_guessed(call, book):
        return _guess(call, book, "") or call.provider
    return book.provider(call.provider, call.model)


def _was_guessed(call: Priceable, book: PriceBook) -> bool:
    """Release 0.1 did not mark its guesses. A provider that has no such model, but names like it, was guessed."""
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
    if seller := seller_of_message(call.response_id):
        return seller
    # Ollama repeats the name that it was asked for, which may lack the tag that tells it from the hosted model.
    if '"eval_count":' in call.fragment:
        return book.matcher.own_seller(call.model) or gateway
    return book.provider(gateway, call.model)


def is_gateways_estimate(call: Priceable) -> bool:
    """Whether `usage.cost` is the figure that LiteLLM works out for a stream, and not what the seller charged.

    OpenRouter's names have a slash. LiteLLM shows by its details, or by the call naming no seller.
    """
    if call.provider not in _STATE_NO_CHARGE or "/" in call.model or not _BARE_COST.search(call.fragment):
        return False
    if _SIGNS_OF_A_CHARGE.search(call.fragment):
        return False
    return bool(call.provider_assumed) or '"text_tokens"' in call.fragment


def rates_for(call: Priceable, book: PriceBook, provider: str, tenant: str, units: Units) -> Rates | None:
    """The rates in force for a call that used these rare units, with a caveat if they may not be what it paid."""
    if not call.model or call.input_tokens is None:
        return None
    terms = _Terms(call, book, provider, tenant)
    rates = terms.rates(terms.size, terms.region)
    if rates is None:
        return None
    # This runs for every call, so each test is behind a cheap one that rules out most.
    caveat = ""
    if call.doubt or not call.output_tokens:
        caveat = terms.of_guess()
    if not caveat and (provider in _CLOUDS or "arn" in call.requested_model):
        caveat = terms.of_unknown_region(rates)
    caveat = caveat or caveat_for(call, book, provider, terms.model, tenant, rates, units)
    if not caveat and (call.requests or call.doubt == SUM_OF_REQUESTS):
        caveat = terms.of_several_requests(rates)
    return with_caveat(rates, caveat) if caveat else rates


def is_disputed(call: Priceable, book: PriceBook, tenant: str, counts: Counts, stated: Decimal) -> bool:
    """Whether a source's own cost contradicts the catalogue. An admin's price, discount or region disputes nothing."""
    terms = _Terms(call, book, call.provider, tenant)
    # The source's figure also covers the attempts and advisors that are calls of their own here.
    if not is_listed(call, book, call.provider, terms.model, tenant) or _OTHER_MODELS_WORK.search(call.fragment):
        return False
    regions = {call.region, terms.region} | ({GLOBAL} if not call.region else set())
    for region in regions:
        rates = terms.rates(terms.size, region)
        for candidate in (rates, rates and rates.listed):
            if candidate and (cost := candidate.cost(counts)) and agrees(cost.total, stated):
                return False
    return True


def agrees(cost: Decimal, stated: Decimal) -> bool:
    return abs(cost - stated) <= max(cost * _DISPUTED_SHARE, _DISPUTED_USD)


def _priced_name(call: Priceable, book: PriceBook, provider: str) -> str:
    if (
        "arn" in call.requested_model
        and _ARN.search(call.requested_model)
        and book.models(provider, call.requested_model)
    ):
        return call.requested_model
    if call.model in _GATEWAYS_SONAR and call.provider_assumed and '"input_tokens"' not in call.fragment:
        # A gateway's name for Sonar is also the whole name of a cheaper model in Perplexity's Agent API.
        return "sonar"
    return call.model


class _Terms:
    """All that decides one call's price. Each `of_` method gives a reason to doubt it, or ""."""

    def __init__(self, call: Priceable, book: PriceBook, provider: str, tenant: str) -> None:
        self.call, self.book, self.provider, self.tenant = call, book, provider, tenant
        self.model = _priced_name(call, book, provider)
        self.refusal = "" if call.output_tokens else refusal_before_output(call.fragment, 0)
        self.region = call.region
        if not self.region and provider == "google":
            self.region = region_in_name(call.model + call.requested_model)
        if not self.region and book.has_stated_regions and not ran_anywhere(call.fragment):
            self.region = book.stated_region(provider, call.source, *call.other_sources.split())
        # The input of one request decides whether it pays the rates for a long context.
        self.size = 0 if call.doubt == SUM_OF_REQUESTS else (call.input_tokens or 0) // (call.requests or 1)

    def rates(self, size: int, region: str) -> Rates | None:
        call = self.call
        return self.book.rates(
            self.provider,
            self.model,
            call.called_at,
            self.tenant,
            call.service_tier,
            size,
            region,
            tier_factors=True,
            cached=call.cache_read_tokens + call.cache_write_tokens > 0,
            refusal=self.refusal,
        )

    def of_guess(self) -> str:
        doubt = self.call.doubt
        if self.refusal and self.refusal not in (*FREE_CATEGORIES, *BILLED_CATEGORIES):
            doubt = REFUSAL
        elif not (doubt or self.refusal) and self._may_be_refusal():
            return DOUBTS[NO_OUTPUT]
        if doubt in ("", SUM_OF_REQUESTS) or (doubt == REFUSAL and not self._category_matters()):
            return ""
        return DOUBTS[doubt]

    def _may_be_refusal(self) -> bool:
        """Traces and gateways seldom say why a call ended. A caller of our own API can send the response."""
        call = self.call
        if call.output_tokens or not call.input_tokens or call.source == "api" or not may_refuse(self.model):
            return False
        return factor_for("refusal", self.provider, FREE_CATEGORIES[0], self.model, call.called_at) is not None

    def _category_matters(self) -> bool:
        categories = (FREE_CATEGORIES[0], BILLED_CATEGORIES[0])
        free, billed = (
            factor_for("refusal", self.provider, each, self.model, self.call.called_at) for each in categories
        )
        return free != billed

    def of_unknown_region(self, rates: Rates) -> str:
        if _ARN.search(self.call.requested_model) and self.model != self.call.requested_model and self.region != GLOBAL:
            return "its profile does not say whether it is global or regional; add its ARN as an alias"
        if self.region or not self._has_no_usual_region():
            return ""
        listed = is_listed(self.call, self.book, self.provider, self.model, self.tenant)
        other = self.rates(self.size, GLOBAL if self.provider == "aws" else "us")
        if listed and other and other.rates != rates.rates:
            return UNKNOWN_REGION
        return ""

    def _has_no_usual_region(self) -> bool:
        """Elsewhere the global endpoint is the default. These are called in a region as often as not."""
        if self.provider == "aws":
            return not is_bedrock_name(plain_name(self.model).rpartition("/")[2])
        return self.provider == "google" and "claude" in self.model.lower()

    def of_several_requests(self, rates: Rates) -> str:
        as_one = self.rates(self.call.input_tokens or 0, self.region)
        if as_one is None or as_one.rates == rates.rates:
            return ""
        if self.call.requests:
            return "it adds up several requests, and any long one among them paid more"
        return DOUBTS[SUM_OF_REQUESTS]
