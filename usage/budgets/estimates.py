"""What a caller expects a call to take, in each unit that can be known."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal

from django.utils import timezone

from usage import values
from usage.budgets.deployments import deployment_named
from usage.errors import BadInput, shown
from usage.metering.book import PriceBook
from usage.metering.counts import Counts
from usage.metering.tiers import STANDARD, service_tier
from usage.models import Budget
from usage.models.calls import Source
from usage.prices.names import base_model
from usage.prices.store import current_book

DEFAULT_MAX_OUTPUT = 4096
_FEW_TOKENS = Counts(1, 1)
_MANY_TOKENS = Counts(100_000, 100_000)


@dataclass(frozen=True)
class Estimate:
    cost_usd: Decimal | None = None
    tokens: int | None = None
    unpriced_model: str = ""
    """The model's name, if it has no price."""
    is_free: bool = False
    """Whether the model costs nothing, so that no limit in dollars can refuse it."""
    provider: str = ""
    base_model: str = ""
    warning: str = ""

    def in_unit_of(self, budget: Budget) -> Decimal | int | None:
        """In tokens, or in dollars for a budget in any currency. A standing has the rate."""
        return self.cost_usd if budget.currency else self.tokens


def estimate_from(sent: Mapping[str, object], tenant: str, *, required: bool = True) -> Estimate:
    """A figure that the caller gives beats the one worked out from its model and counts."""
    cost = values.optional("estimatedCostUsd", values.money, sent.get("estimatedCostUsd"))
    tokens = values.optional("estimatedTokens", values.count, sent.get("estimatedTokens"))
    counts = _counts(sent)
    if required and cost is None and tokens is None and counts is None:
        field = "inputTokens" if sent.get("model") else "estimatedCostUsd"
        raise BadInput("is missing; give estimatedCostUsd, estimatedTokens, or model and inputTokens", field)
    if tokens is None and counts:
        tokens = counts.input + counts.output
    if not (_name(sent, "provider") or _name(sent, "model")):
        return Estimate(cost, tokens)
    model = _model_of(sent, tenant)
    estimate = _with_model(Estimate(cost, tokens), model, counts)
    if estimate.unpriced_model and (deployment := deployment_named(model.name, tenant)):
        warning = f"{shown(model.name)} has no price, so it was taken for the model that last answered under that name."
        answering = replace(model, provider=deployment.provider, name=deployment.model)
        return _with_model(Estimate(cost, tokens, warning=warning), answering, counts)
    return estimate


def _counts(sent: Mapping[str, object]) -> Counts | None:
    tokens_in = values.optional("inputTokens", values.count, sent.get("inputTokens"))
    tokens_out = values.optional("maxOutputTokens", values.count, sent.get("maxOutputTokens"))
    if tokens_in is None:
        return None
    if tokens_out is None:
        tokens_out = DEFAULT_MAX_OUTPUT
    return Counts(tokens_in, tokens_out)


def _name(sent: Mapping[str, object], field: str) -> str:
    return values.optional(field, values.name, sent.get(field)) or ""


@dataclass(frozen=True)
class _Model:
    """The model that a request names, with all else that decides its price."""

    book: PriceBook
    tenant: str
    provider: str
    name: str
    tier: str
    region: str

    def price(self, counts: Counts) -> Decimal | None:
        region = self.region or self.book.stated_region(self.provider, Source.API)
        rates = self.book.rates(
            self.provider, self.name, timezone.now(), self.tenant, self.tier, counts.input, region, tier_factors=True
        )
        if rates and (cost := rates.cost(counts)):
            return cost.total
        return None


def _model_of(sent: Mapping[str, object], tenant: str) -> _Model:
    book, name = current_book(), _name(sent, "model")
    tier = service_tier(_name(sent, "serviceTier")) or STANDARD
    provider = book.provider(_name(sent, "provider"), name)
    return _Model(book, tenant, provider, name, tier, _name(sent, "inferenceRegion").lower())


def _with_model(estimate: Estimate, model: _Model, counts: Counts | None) -> Estimate:
    estimate = replace(estimate, provider=model.provider)
    if not model.name:
        return estimate
    estimate = replace(estimate, base_model=base_model(model.book, model.provider, model.name))
    price = model.price(counts or _FEW_TOKENS)
    if price is None:
        return replace(estimate, unpriced_model=model.name)
    cost = price if estimate.cost_usd is None and counts else estimate.cost_usd
    is_free = price == 0 and not cost and model.price(_MANY_TOKENS) == 0
    return replace(estimate, cost_usd=cost, is_free=is_free)
