"""Loading the catalogue into the price book. An admin's prices, aliases and tiers are never touched."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from importlib import metadata
from operator import attrgetter
from typing import Any

import msgspec
from django.conf import settings
from django.db import DataError, IntegrityError, ProgrammingError, transaction
from django.db.models import Max
from django.utils import timezone
from simple_history.utils import bulk_create_with_history

from usage import exactjson
from usage.db.bulk import copy_rows
from usage.errors import BadInput
from usage.hashing import fingerprint
from usage.metering.book import ALWAYS, BASE
from usage.metering.tiers import STANDARD
from usage.models import CatalogueLoad, LLMModel, Price, PriceBookState, Provider
from usage.models.authorship import signed
from usage.models.prices import tier_for
from usage.prices.catalogue_age import is_partial, load_in_force, newest_price_from, why_older
from usage.prices.editing import lock_prices
from usage.prices.names import rematch_used_models
from usage.replies import Reply

logger = logging.getLogger(__name__)

AUTHOR = "The catalogue"
LOADS_KEPT = 100
_PLAIN_COLUMNS = [field.attname for field in Price._meta.fields if field.name not in ("id", "model", "other_rates")]

Listed = list[tuple[LLMModel, list[Price]]]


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
    """A changed model's standard rates today. Old and new are equal if the change is in another date or variant."""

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
    warnings: list[str] = msgspec.field(default_factory=list)


def catalogue_is_current() -> bool:
    """Whether the installed package's catalogue has been loaded, or passed over for a newer download."""
    is_noted = PriceBookState.objects.filter(catalogue_version=metadata.version("genai-prices")).exists()
    return is_noted and load_in_force() is not None


@transaction.atomic
def load_prices(*, force: bool = False) -> LoadReport:
    """Load the installed package's catalogue, unless a download is in force and this is no newer."""
    # Imported here because it takes 40 MB and a quarter of a second, and only loading needs it.
    from usage.prices import catalogue

    lock_prices()
    version, current = metadata.version("genai-prices"), load_in_force()
    load, listed = _prepared(catalogue.installed(), version=version)
    if current and current.url and not force and not _is_newer_package(load, current):
        report = LoadReport(version, overtaken=_overtaken())
        report.warnings.append(
            f"The catalogue that was downloaded on {current.at:%Y-%m-%d} stays, since that of genai-prices {version} "
            "is no newer. --force loads it all the same."
        )
    else:
        report = _load(load, catalogue.providers(), listed)
    PriceBookState.objects.update(catalogue_version=version)
    return report


def update_prices(url: str = "", *, force: bool = False) -> LoadReport:
    """Download the newest catalogue and load it. A bad or older one changes no price, and raises BadInput."""
    from usage.prices import catalogue, catalogue_download

    url = url or settings.PRICES_URL
    origin = catalogue_download.without_secrets(url)
    try:
        listing, published_at = catalogue_download.download(url)
        load, listed = _prepared(listing, url=origin, published_at=published_at)
        load.version = f"{published_at or timezone.now():%Y-%m-%d}"
        with transaction.atomic():
            lock_prices()
            current = load_in_force()
            if current and not force and (cause := why_older(load, current)):
                raise BadInput(f"the download is older than the catalogue in use: {cause}")
            if current and not force and is_partial(load, current):
                return _load_partial(load, catalogue.providers(listing), listed)
            return _load(load, catalogue.providers(listing), listed)
    except BadInput as error:
        cause = str(error)
    except (DataError, IntegrityError, ProgrammingError, ValueError) as error:
        cause = f"the download holds something that cannot be stored ({str(error).splitlines()[0][:200]})"
    _note(CatalogueLoad(url=origin, refusal=cause))
    raise BadInput(f"No price was changed: {cause}.")


def update_daily() -> None:
    """The scheduled task. The Models page shows why an update failed."""
    if settings.UPDATE_PRICES:
        try:
            update_prices()
        except BadInput as error:
            logger.warning("The price catalogue was not updated. %s", error)


def _is_newer_package(load: CatalogueLoad, download: CatalogueLoad) -> bool:
    known, listed = set(download.contents), set(load.contents)
    return not catalogue_is_current() and len(listed - known) > len(known - listed)


def _prepared(listing: Any, **origin: Any) -> tuple[CatalogueLoad, Listed]:
    from usage.prices import catalogue

    listed, contents = list(catalogue.models(listing)), catalogue.contents(listing)
    terms = []
    for model, prices in listed:
        for price in prices:
            rates = {unit: rate.normalize() for unit, rate in price.rates.items()}
            terms.append([model.provider, model.name, str(price.effective_from), str(price.variant), rates])
    load = CatalogueLoad(
        digest=fingerprint(terms), contents=contents, newest_price_from=newest_price_from(contents), **origin
    )
    return load, listed


def _load(load: CatalogueLoad, providers: list[Provider], listed: Listed) -> LoadReport:
    """A model that has left the catalogue keeps its prices, since old calls may need them."""
    report = LoadReport(load.version)
    fields = ["name", "position", "name_match", "model_match", "fallbacks"]
    Provider.objects.bulk_create(providers, update_conflicts=True, update_fields=fields, unique_fields=["id"])
    _load_models(listed, report)
    report.overtaken = _overtaken()
    rematch_used_models()
    CatalogueLoad.objects.exclude(contents=[]).update(contents=[])
    _note(load)
    return report


def _load_partial(load: CatalogueLoad, providers: list[Provider], listed: Listed) -> LoadReport:
    """Load a list of only a few models. Stored providers keep their order and their rules for names."""
    stored = Provider.objects.in_bulk()
    report = _load(load, [provider for provider in providers if provider.id not in stored], listed)
    if not (report.added or report.changed):
        raise BadInput("the download has only a small part of the catalogue in use, and nothing new")
    return report


def _note(load: CatalogueLoad) -> None:
    """Record a load. Only the latest refusal and the latest loads are kept."""
    CatalogueLoad.objects.exclude(refusal="").delete()
    load.save()
    CatalogueLoad.objects.filter(id__in=CatalogueLoad.objects.order_by("-id").values("id")[LOADS_KEPT:]).delete()


def _load_models(listed: Iterable[tuple[LLMModel, list[Price]]], report: LoadReport) -> None:
    stored = {(model.provider, model.name.lower()): model for model in LLMModel.objects.all()}
    stored_prices = _by_model(Price.objects.filter(from_catalogue=True))
    new_models, new_prices = [], []
    for listing, prices in listed:
        model = stored.get((listing.provider, listing.name.lower()), listing)
        for price in prices:
            price.model = model
        if model is listing:
            model.tier = _first_tier(prices)
            new_models.append(model)
            new_prices += prices
            report.added.append(f"{model.provider}/{model.name}")
            continue
        _follow_listing(model, listing)
        old = stored_prices[model.pk]
        if _content(prices) == _content(old):
            report.unchanged += 1
        else:
            _replace(old, prices)
            LLMModel.objects.filter(pk=model.pk, tier="").update(tier=_first_tier(prices))
            report.changed.append(Changed(model.provider, model.name, _current_rates(old), _current_rates(prices)))
    LLMModel.objects.bulk_create(new_models, batch_size=1000)
    copy_rows(Price._meta.db_table, ("model_id", "other_rates", *_PLAIN_COLUMNS), map(_row_of, new_prices))


def _row_of(price: Price) -> tuple[object, ...]:
    return price.model.pk, exactjson.dumps(price.other_rates), *attrgetter(*_PLAIN_COLUMNS)(price)


def _replace(old: list[Price], new: list[Price]) -> None:
    """Replace only the rows that differ, so that the history tells when each last changed."""
    old_content, new_content = _content(old), _content(new)
    for price in old:
        if new_content.get(_place(price)) != _terms(price):
            signed(price, AUTHOR).delete()
    added = [price for price in new if old_content.get(_place(price)) != _terms(price)]
    bulk_create_with_history(added, Price, default_change_reason=AUTHOR)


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
    return {_place(row): _terms(row) for row in prices}


def _terms(price: Price) -> object:
    return price.rates, price.caveat, price.effective_to


def _place(price: Price) -> tuple[object, ...]:
    return price.effective_from, price.variant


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


def _overtaken() -> list[Overtaken]:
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
        and (_start(theirs) > _start(row) or _last_edit(theirs) > _last_edit(row))
    ]


def _last_edit(price: Price) -> int:
    """The id of the price's latest history record, or 0 for a row that is as the catalogue first gave it."""
    return price.history.aggregate(last=Max("history_id"))["last"] or 0
