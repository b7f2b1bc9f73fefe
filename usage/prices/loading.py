"""Loading the catalogue into the price book. An admin's prices, aliases and tiers are never touched."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from importlib import metadata

import msgspec
from django.db import transaction
from django.utils import timezone

from usage.metering.book import ALWAYS, BASE
from usage.metering.tiers import STANDARD
from usage.models import LLMModel, Price, PriceBookState, Provider
from usage.models.prices import tier_for
from usage.prices.editing import lock_prices
from usage.prices.names import rematch_used_models
from usage.replies import Reply


class Overtaken(Reply):
    """An admin's price that hides a newer one in the catalogue."""

    provider: str
    model: str
    tenant: str | None
    own_from: datetime | None
    catalogue_from: datetime | None
    own_rates: dict[str, Decimal]
    catalogue_rates: dict[str, Decimal]


class Changed(Reply):
    """A model's standard rates today. They are equal where the change lies in another date or variant."""

    provider: str
    model: str
    old_rates: dict[str, Decimal]
    new_rates: dict[str, Decimal]


class LoadReport(Reply):
    catalogue_version: str
    added: list[str] = msgspec.field(default_factory=list)
    changed: list[Changed] = msgspec.field(default_factory=list)
    unchanged: int = 0
    overtaken: list[Overtaken] = msgspec.field(default_factory=list)


def catalogue_is_current() -> bool:
    return PriceBookState.objects.filter(catalogue_version=metadata.version("genai-prices")).exists()


@transaction.atomic
def load_prices() -> LoadReport:
    """A model that has left the catalogue keeps its prices, since old calls may need them."""
    # Imported here because it takes 40 MB and a quarter of a second, and only this function needs it.
    from usage.prices import catalogue

    lock_prices()
    report = LoadReport(metadata.version("genai-prices"))
    fields = ["name", "position", "name_match", "model_match", "fallbacks"]
    Provider.objects.bulk_create(
        catalogue.providers(), update_conflicts=True, update_fields=fields, unique_fields=["id"]
    )
    repriced = _load_models(catalogue.models(), report)
    report.overtaken = _overtaken(repriced)
    PriceBookState.objects.update(catalogue_version=report.catalogue_version)
    rematch_used_models()
    return report


def _load_models(listed: Iterable[tuple[LLMModel, list[Price]]], report: LoadReport) -> set[int]:
    """Returns the ids of the models that we already had and whose prices changed."""
    stored = {(model.provider, model.name.lower()): model for model in LLMModel.objects.all()}
    stored_prices = _by_model(Price.objects.filter(from_catalogue=True))
    new_models, new_prices, repriced = [], [], set()
    for listing, prices in listed:
        model = stored.get((listing.provider, listing.name.lower()))
        if model is None:
            model = listing
            model.tier = _first_tier(prices)
            new_models.append(model)
            report.added.append(f"{model.provider}/{model.name}")
        elif _content(prices) != _content(stored_prices[model.pk]):
            _follow_listing(model, listing)
            repriced.add(model.pk)
            LLMModel.objects.filter(pk=model.pk, tier="").update(tier=_first_tier(prices))
            old_rates = _current_rates(stored_prices[model.pk])
            report.changed.append(Changed(model.provider, model.name, old_rates, _current_rates(prices)))
        else:
            _follow_listing(model, listing)
            report.unchanged += 1
            continue
        for price in prices:
            price.model = model
        new_prices += prices
    LLMModel.objects.bulk_create(new_models, batch_size=1000)
    Price.objects.filter(from_catalogue=True, model__in=repriced).delete()
    Price.objects.bulk_create(new_prices, batch_size=1000)
    return repriced


def _follow_listing(model: LLMModel, listing: LLMModel) -> None:
    if (model.match, model.position) == (listing.match, listing.position):
        return
    # A model that an admin added first must go on matching its name with a date suffix, as an alias does.
    aliases = model.aliases if model.match else [*model.aliases, model.name]
    LLMModel.objects.filter(pk=model.pk).update(match=listing.match, position=listing.position, aliases=aliases)


def _by_model(prices: Iterable[Price]) -> dict[int, list[Price]]:
    grouped = defaultdict(list)
    for price in prices:
        grouped[price.model_id].append(price)
    return grouped


def _content(prices: list[Price]) -> dict[tuple[object, ...], object]:
    return {(row.effective_from, row.variant): row.rates for row in prices}


def _start(price: Price) -> datetime:
    return price.effective_from or ALWAYS


def _current(prices: Iterable[Price]) -> Price | None:
    now = timezone.now()
    begun = (price for price in prices if price.variant == BASE and _start(price) <= now)
    return max(begun, key=_start, default=None)


def _current_rates(prices: Iterable[Price]) -> dict[str, Decimal]:
    return current.rates if (current := _current(prices)) else {}


def _first_tier(prices: Iterable[Price]) -> str:
    return tier_for(rates) if (rates := _current_rates(prices)) else ""


def _overtaken(repriced: set[int]) -> list[Overtaken]:
    own = Price.objects.filter(from_catalogue=False, service_tier=STANDARD, above_input_tokens=0, window_start=None)
    newest = {(row.model_id, row.tenant_id): row for row in sorted(own.select_related("model", "tenant"), key=_start)}
    listed = _by_model(Price.objects.filter(from_catalogue=True, model__in=own.values("model")))
    return [
        Overtaken(
            row.model.provider,
            row.model.name,
            row.tenant.slug if row.tenant else None,
            row.effective_from,
            theirs.effective_from,
            row.rates,
            theirs.rates,
        )
        for row in newest.values()
        if (theirs := _current(listed[row.model_id]))
        and theirs.rates != row.rates
        and (row.model_id in repriced or _start(theirs) > _start(row))
    ]
