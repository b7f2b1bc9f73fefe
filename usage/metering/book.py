"""The price book in memory: which rates a call pays."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, time
from decimal import Decimal
from functools import lru_cache

from usage.metering.cost import Rates
from usage.metering.matching import KnownModel, Matcher
from usage.metering.tiers import STANDARD

ALWAYS = datetime.min.replace(tzinfo=UTC)


@dataclass(frozen=True, eq=False)
class PriceRow:
    model_id: int
    rates: Mapping[str, Decimal]
    """Only those that the row sets. A variant that sets none withdraws that variant from its date on."""
    from_catalogue: bool = False
    tenant: str = ""
    effective_from: datetime | None = None
    service_tier: str = STANDARD
    above_input_tokens: int = 0
    window: tuple[time, time] | None = None

    @property
    def is_standard(self) -> bool:
        return self.service_tier == STANDARD and not self.above_input_tokens

    def applies_at(self, moment: datetime) -> bool:
        if self.effective_from and moment < self.effective_from:
            return False
        if not self.window:
            return True
        (start, end), clock = self.window, moment.time()
        return start <= clock < end if start < end else (clock >= start or clock < end)


class PriceList:
    """One owner's rows for one model: a tenant's, the admin's or the catalogue's."""

    def __init__(self, model: KnownModel, rows: Iterable[PriceRow]) -> None:
        self.model = model
        # Newest first, and a time-of-day row before the all-day row that began with it.
        self.rows = sorted(rows, key=lambda row: (row.effective_from or ALWAYS, bool(row.window)), reverse=True)
        self._by_tier: dict[str, dict[int, list[PriceRow]]] = defaultdict(dict)
        for row in sorted(self.rows, key=lambda row: -row.above_input_tokens):
            self._by_tier[row.service_tier].setdefault(row.above_input_tokens, []).append(row)
        self._rates: dict[tuple[object, ...], Rates] = {}

    def rates(self, moment: datetime, service_tier: str, input_tokens: int) -> Rates | None:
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
                if row.applies_at(moment):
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
        rates = {unit: rate for row in layers for unit, rate in row.rates.items()}
        return Rates(rates, self._described(layers), caveat)

    def _described(self, layers: list[PriceRow]) -> str:
        standard, last = layers[0], layers[-1]
        owner = "Catalogue" if standard.from_catalogue else f"Tenant {standard.tenant}'s" if standard.tenant else "Own"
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
    def __init__(self, matcher: Matcher, rows: Iterable[PriceRow]) -> None:
        self._rows: dict[tuple[int, bool, str], list[PriceRow]] = defaultdict(list)
        for row in rows:
            self._rows[row.model_id, row.from_catalogue, row.tenant].append(row)
        self._tenants = {tenant for _, _, tenant in self._rows}
        # Bounded, because callers choose the names.
        self.provider = lru_cache(maxsize=4096)(matcher.provider)
        self.models = lru_cache(maxsize=4096)(matcher.models)
        self._lists = lru_cache(maxsize=4096)(self._find_lists)

    def lists(self, provider: str, model: str, tenant: str = "") -> list[PriceList]:
        """The lists that may price this model, in order of precedence."""
        return self._lists(provider, model, tenant if tenant in self._tenants else "")

    def rates(
        self,
        provider: str,
        model: str,
        moment: datetime,
        tenant: str = "",
        service_tier: str = STANDARD,
        input_tokens: int = 0,
    ) -> Rates | None:
        """The rates in force at a UTC moment. `provider` is an id, as `self.provider` gives it."""
        for price_list in self.lists(provider, model, tenant):
            if rates := price_list.rates(moment, service_tier, input_tokens):
                return rates
        return None

    def _find_lists(self, provider: str, name: str, tenant: str) -> list[PriceList]:
        owners = dict.fromkeys([(False, tenant), (False, ""), (True, "")])
        return [
            PriceList(model, _offered(rows, resold=model.provider != provider))
            for owner in owners
            for model in self.models(provider, name)
            if (rows := self._rows.get((model.id, *owner)))
        ]


def _offered(rows: list[PriceRow], resold: bool) -> list[PriceRow]:
    """A reseller has its maker's standard prices, but not its service tiers."""
    return [row for row in rows if row.service_tier == STANDARD or not resold]
