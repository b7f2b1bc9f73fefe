"""The price book in memory: which rates a call pays."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, time
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from usage.metering.conditions import AUDIO_MODEL, AUDIO_UNITS, is_deepseek_weekend, with_caveat
from usage.metering.cost import Rates
from usage.metering.discounts import DiscountRow, discounted, narrowest_first
from usage.metering.factors import GLOBAL, factor_for, multiplied
from usage.metering.gateway_names import is_profile
from usage.metering.matching import KnownModel, Matcher, plain_name
from usage.metering.tiers import STANDARD

ALWAYS = datetime.min.replace(tzinfo=UTC)
ANY_SOURCE = ""


class Variant(NamedTuple):
    """The calls that a row is for."""

    service_tier: str = STANDARD
    above_input_tokens: int = 0
    window: tuple[time, time] | None = None

    def __str__(self) -> str:
        words = [] if self.service_tier == STANDARD else [self.service_tier]
        if self.above_input_tokens:
            words.append(f"above {self.above_input_tokens:,} input tokens")
        if self.window:
            words.append("{:%H:%M} to {:%H:%M} UTC".format(*self.window))
        return ", ".join(words) or STANDARD

    @property
    def all_day(self) -> "Variant":
        return self._replace(window=None)

    @property
    def order(self) -> tuple[object, ...]:
        return self.service_tier != STANDARD, self.service_tier, self.above_input_tokens, self.window or ()


BASE = Variant()
"""The standard row, which a list needs before any of its other rows count."""

Sheet = dict[Variant, Mapping[str, Decimal]]
"""All the rates that one price list has in force at one time."""


@dataclass(frozen=True, eq=False)
class PriceRow:
    model_id: int
    rates: Mapping[str, Decimal]
    """Only the rates that the row sets. A variant that sets none withdraws that variant from its date on."""
    from_catalogue: bool = False
    tenant: str = ""
    effective_from: datetime | None = None
    service_tier: str = STANDARD
    above_input_tokens: int = 0
    window: tuple[time, time] | None = None
    effective_to: datetime | None = None
    """From this moment on the row is passed over, so that what applied before it applies again."""
    caveat: str = ""
    """What the catalogue charges that the row cannot express. It makes the row's costs approximate."""

    @property
    def variant(self) -> Variant:
        return Variant(self.service_tier, self.above_input_tokens, self.window)

    @property
    def start(self) -> datetime:
        return self.effective_from or ALWAYS

    def has_ended(self, moment: datetime) -> bool:
        return self.effective_to is not None and moment >= self.effective_to

    def applies_at(self, moment: datetime) -> bool:
        if self.effective_from and moment < self.effective_from:
            return False
        if self.effective_to and moment >= self.effective_to:
            return False
        if not self.window:
            return True
        (start, end), clock = self.window, moment.time()
        return start <= clock < end if start < end else (clock >= start or clock < end)


def sheet_at(rows: Iterable[PriceRow], moment: datetime) -> Sheet:
    """The rates that one list's rows have in force. An all-day row ends the time-of-day rows that began before it."""
    latest: Sheet = {}
    for row in _newest_first(rows):
        if row.start <= moment and not row.has_ended(moment) and row.variant.all_day not in latest:
            latest.setdefault(row.variant, row.rates)
    return {variant: latest[variant] for variant in sorted(latest, key=lambda key: key.order) if latest[variant]}


def _newest_first(rows: Iterable[PriceRow]) -> list[PriceRow]:
    """A time-of-day row comes before the all-day row that began with it."""
    return sorted(rows, key=lambda row: (row.start, row.window or ()), reverse=True)


class PriceList:
    """One owner's rows for one model: a tenant's, the admin's or the catalogue's."""

    def __init__(self, model: KnownModel, rows: Iterable[PriceRow], peak_hours: Collection[object] = ()) -> None:
        """`peak_hours` are the windows that DeepSeek suspends at weekends."""
        self.model = model
        self._peak_hours = peak_hours
        self.rows = _newest_first(rows)
        self.from_catalogue = any(row.from_catalogue for row in self.rows)
        self._begins = min((row.start for row in self.rows if row.variant == BASE), default=None)
        self._by_tier: dict[str, dict[int, list[PriceRow]]] = defaultdict(dict)
        for row in sorted(self.rows, key=lambda row: -row.above_input_tokens):
            self._by_tier[row.service_tier].setdefault(row.above_input_tokens, []).append(row)
        self._rates: dict[tuple[object, ...], Rates] = {}

    def rates(self, moment: datetime, service_tier: str, input_tokens: int) -> Rates | None:
        if self._begins is None or moment < self._begins:
            return None
        standard, long = self._in_force(STANDARD, moment, input_tokens)
        if standard is None:
            return None
        tier, tier_long = (None, None)
        if service_tier != STANDARD:
            tier, tier_long = self._in_force(service_tier, moment, input_tokens)
        key = (standard, tier, long, tier_long, service_tier)
        if key not in self._rates:
            self._rates[key] = self._layered(*key)
        return self._rates[key]

    def _in_force(self, tier: str, moment: datetime, input_tokens: int) -> tuple[PriceRow | None, PriceRow | None]:
        """A service tier's base row, and its row for the highest threshold passed."""
        base = long = None
        for threshold, rows in self._by_tier.get(tier, {}).items():
            if threshold and (long or input_tokens <= threshold):
                continue
            for row in rows:
                if row.applies_at(moment) and not (row.window in self._peak_hours and is_deepseek_weekend(moment)):
                    if row.rates and threshold:
                        long = row
                    elif row.rates:
                        base = row
                    break
        return base, long

    def _layered(
        self, standard: PriceRow, tier: PriceRow | None, long: PriceRow | None, both: PriceRow | None, tier_name: str
    ) -> Rates:
        layers = [row for row in (standard, tier, long, both) if row]
        caveat = ""
        if tier_name != STANDARD and not (tier or both):
            caveat = f"no {tier_name} price was in force, so the standard one was used"
        elif tier and long and not both and not tier.rates.keys().isdisjoint(long.rates):
            caveat = f"there is no {tier_name} price above {long.above_input_tokens:,} input tokens"
        lacks_tier = bool(caveat)
        rates: dict[str, Decimal] = {}
        for row in layers:
            rates |= row.rates
            caveat = caveat or row.caveat
        layered = Rates(rates, self._described(layers), caveat)
        layered.lacks_tier = lacks_tier
        return layered

    def _described(self, layers: list[PriceRow]) -> str:
        standard, last = layers[0], layers[-1]
        owner = "Own"
        if standard.from_catalogue:
            owner = "Catalogue"
        elif standard.tenant:
            owner = f"Tenant {standard.tenant}'s"
        words = [f"{owner} price of {self.model.provider} {self.model.name}"]
        if start := max((row.effective_from for row in layers if row.effective_from), default=None):
            words.append(f"from {start:%Y-%m-%d %H:%M} UTC")
        if standard.window:
            words.append("between {:%H:%M} and {:%H:%M}".format(*standard.window))
        words.extend({row.service_tier for row in layers} - {STANDARD})
        if last.above_input_tokens:
            words.append(f"above {last.above_input_tokens:,} input tokens")
        return ", ".join(words)


class PriceBook:
    def __init__(
        self,
        matcher: Matcher,
        rows: Iterable[PriceRow],
        discounts: Iterable[DiscountRow] = (),
        former_slugs: Iterable[tuple[str, str]] = (),
    ) -> None:
        self._present_slugs = dict(former_slugs)
        self._rows: dict[tuple[int, bool, str], list[PriceRow]] = defaultdict(list)
        for row in rows:
            self._rows[row.model_id, row.from_catalogue, row.tenant].append(row)
        self.tenants = {tenant for _, _, tenant in self._rows}
        self._discounts = list(discounts)
        self.has_discounts = bool(self._discounts)
        self.discounted_tenants = {discount.tenant for discount in self._discounts}
        self.matcher = matcher
        self.has_stated_regions = matcher.has_stated_regions()
        # The caches are bounded, because callers choose the names.
        self.provider = lru_cache(maxsize=4096)(matcher.provider)
        self.models = lru_cache(maxsize=4096)(matcher.models)
        self.named_seller = lru_cache(maxsize=4096)(matcher.named_seller)
        self.resembles_only = lru_cache(maxsize=4096)(matcher.resembles_only)
        self.maker = lru_cache(maxsize=4096)(matcher.maker)
        self._lists = lru_cache(maxsize=4096)(self._find_lists)
        self._tenants_discounts = lru_cache(maxsize=4096)(self._find_discounts)
        self._discounted = lru_cache(maxsize=4096)(discounted)

    def lists(self, provider: str, model: str, tenant: str = "") -> list[PriceList]:
        """The lists that may price this model, in order of precedence."""
        return self._lists(provider, model, tenant if tenant in self.tenants else "")

    def rates(
        self,
        provider: str,
        model: str,
        moment: datetime,
        tenant: str = "",
        service_tier: str = STANDARD,
        input_tokens: int = 0,
        region: str = "",
        *,
        tier_factors: bool = False,
        cached: bool = False,
        refusal: str = "",
    ) -> Rates | None:
        """The rates in force at a UTC moment, after any discount. `provider` is an id, as `self.provider` gives it.

        With `tier_factors`, the seller's factor stands in for a tier's row that the catalogue lacks, and `cached` says
        whether the call read or wrote a cache. `refusal` is the category of one before any output.
        """
        tenant = self._present_slugs.get(tenant, tenant)
        priced_as = self.global_profile(provider, model, moment, tenant) if region == GLOBAL else ""
        for price_list in self.lists(provider, priced_as or model, tenant):
            if rates := price_list.rates(moment, service_tier, input_tokens):
                if rates.lacks_tier and tier_factors:
                    rates = _by_factor(price_list, provider, moment, service_tier, input_tokens, cached) or rates
                if region:
                    rates = _in_region(rates, price_list, provider, moment, region)
                if refusal and (factor := factor_for("refusal", provider, refusal, price_list.model.name, moment)):
                    rates = multiplied(rates, factor, "a refusal before any output")
                if self._discounts and (discount := self.discount(provider, model, moment, tenant)):
                    return self._discounted(rates, discount)
                return rates
        return None

    def global_profile(self, provider: str, model: str, moment: datetime, tenant: str = "") -> str:
        """The name of Bedrock's global profile for a model whose own name is no profile's, or ""."""
        if provider != "aws" or is_profile(plain_name(model)):
            return ""
        in_force = self.list_in_force(provider, model, moment, tenant)
        if not (in_force and in_force.from_catalogue and in_force.model.name.startswith("regional.")):
            return ""
        name = in_force.model.name.replace("regional.", "global.", 1)
        return name if self.list_in_force(provider, name, moment, tenant) else ""

    def stated_region(self, provider: str, *sources: str) -> str:
        """Where an admin says that the provider's calls run, for the first of these sources that has a statement."""
        regions = self.matcher.stated_regions(provider)
        for source in (*sources, ANY_SOURCE):
            if source in regions:
                return regions[source]
        return ""

    def charges_more_for_audio(self, provider: str, model: str, moment: datetime, tenant: str = "") -> bool:
        """Whether a price with no audio rate is too low for audio. Many models take it at the rate for text."""
        name = plain_name(model)
        if "tts" in name:
            return False
        in_force = self.list_in_force(provider, model, moment, tenant)
        listed = [row for found in self.lists(provider, model) for row in found.rows if row.from_catalogue]
        if AUDIO_MODEL.search(name) or (provider in ("openai", "azure") and not listed):
            return True
        is_own = in_force is not None and not in_force.rows[0].from_catalogue
        return is_own and any(unit in row.rates for row in listed for unit in AUDIO_UNITS)

    def discount(self, provider: str, model: str, moment: datetime, tenant: str = "") -> DiscountRow | None:
        """The narrowest discount in force. One of 0% exempts its calls from the wider ones."""
        for row in self._tenants_discounts(provider, model, tenant if tenant in self.discounted_tenants else ""):
            if row.applies_at(moment):
                return row if row.percent else None
        return None

    def discounts(self, provider: str, model: str) -> list[DiscountRow]:
        """Every discount that could apply to this model, whatever the tenant or time."""
        if not self._discounts:
            return []
        return narrowest_first(self._discounts, provider, self.matcher.all_names(provider, model))

    def change_times(self, provider: str, model: str) -> set[datetime]:
        rows: list[PriceRow | DiscountRow] = [*self.rows(provider, model), *self.discounts(provider, model)]
        return {moment for row in rows for moment in (row.effective_from, row.effective_to) if moment}

    def list_in_force(self, provider: str, model: str, moment: datetime, tenant: str = "") -> PriceList | None:
        lists = self.lists(provider, model, tenant)
        return next((found for found in lists if BASE in sheet_at(found.rows, moment)), None)

    def sheet(self, provider: str, model: str, moment: datetime, tenant: str = "") -> Sheet:
        """Every rate in force for a model, or nothing if it has no price."""
        found = self.list_in_force(provider, model, moment, tenant)
        return sheet_at(found.rows, moment) if found else {}

    def rows(self, provider: str, model: str) -> list[PriceRow]:
        """Every row that could price this model, whatever the tenant or time."""
        return [row for found in self._owners_lists(provider, model, sorted(self.tenants)) for row in found.rows]

    def _find_discounts(self, provider: str, model: str, tenant: str) -> list[DiscountRow]:
        return [row for row in self.discounts(provider, model) if row.tenant in ("", tenant)]

    def _find_lists(self, provider: str, name: str, tenant: str) -> list[PriceList]:
        return self._owners_lists(provider, name, [tenant, ""] if tenant else [""])

    def _owners_lists(self, provider: str, name: str, owners: list[str]) -> list[PriceList]:
        matched = self.models(provider, name)
        # An admin's price takes a date suffix, even on a model whose rule in the catalogue does not.
        own = matched or self.matcher.without_date(provider, name)
        places = [(model, False, owner) for owner in owners for model in own]
        places += [(model, True, "") for model in matched]
        lists = []
        for model, from_catalogue, owner in places:
            if rows := _offered(self._rows.get((model.id, from_catalogue, owner), []), model, provider):
                lists.append(PriceList(model, rows, self._peak_hours(model)))
        return lists

    def _peak_hours(self, model: KnownModel) -> set[object]:
        """DeepSeek's peak hours in the catalogue. They also hold for an admin's rows that keep the same hours."""
        if model.provider != "deepseek":
            return set()
        return {row.window for row in self._rows.get((model.id, True, ""), ()) if row.window}


def _by_factor(
    price_list: PriceList, provider: str, moment: datetime, tier: str, input_tokens: int, cached: bool
) -> Rates | None:
    """A tier's rates from the standard ones. An admin's own price may be a deal that the factor is no part of."""
    factor = factor_for("tier", provider, tier, price_list.model.name, moment)
    standard = price_list.rates(moment, STANDARD, input_tokens)
    if not (factor and standard and price_list.from_catalogue):
        return None
    rates = multiplied(standard, factor, f"the service tier {tier}")
    if cached and factor.cache == "unknown":
        return with_caveat(rates, f"the seller does not say what cached tokens pay in the tier {tier}")
    return rates


def _in_region(rates: Rates, price_list: PriceList, provider: str, moment: datetime, region: str) -> Rates:
    if region == GLOBAL or (provider == "aws" and _has_bedrocks_listed_price(price_list.model.name, region)):
        return rates
    if factor := factor_for("region", provider, region, price_list.model.name, moment):
        return multiplied(rates, factor, "inference in its region")
    if price_list.from_catalogue:
        return with_caveat(rates, "we do not know what the region that it ran in adds")
    return rates


def _has_bedrocks_listed_price(model: str, region: str) -> bool:
    """The catalogue has the prices in the US, global and regional. Claude's hold elsewhere too."""
    if region.startswith("us-gov"):
        return False
    return region.startswith("us") or model.startswith("global.") or "claude" in model


def _offered(rows: list[PriceRow], model: KnownModel, provider: str) -> list[PriceRow]:
    """A reseller charges the maker's public standard prices, without its service tiers or a deal made with it."""
    if model.provider == provider:
        return rows
    return [row for row in rows if row.service_tier == STANDARD and (row.from_catalogue or not model.match)]
