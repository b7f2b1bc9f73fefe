"""Other currencies than the ledger's US dollars: their rates by month, and their smallest units."""

from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import ROUND_FLOOR, Decimal, localcontext

from django.db import transaction

from usage import values
from usage.db.locks import lock_until_commit
from usage.errors import BadInput, shown
from usage.formatting import USD, digits_of
from usage.models import ExchangeRate
from usage.models.authorship import signed
from usage.period import month_start, today
from usage.replies import plain

FIELDS = ("currency", "month", "perUsd")
# A cost times a markup and a rate has more digits than Decimal's usual 28.
EVERY_DIGIT = 80
_LARGE_CHANGE = Decimal("1.15")


@dataclass(frozen=True)
class Rates:
    """One currency's rates. Each holds from its month until the next one's."""

    currency: str
    by_month: Mapping[date, Decimal] = field(default_factory=dict)
    """In order of time."""

    def on(self, day: date) -> Decimal | None:
        if self.currency == USD:
            return Decimal(1)
        months = list(self.by_month)
        place = bisect_right(months, day)
        return self.by_month[months[place - 1]] if place else None

    def lacking(self, day: date) -> str:
        return f"There is no exchange rate for {self.currency} in {day:%Y-%m}."

    def spans(self, first: date, end: date) -> list[tuple[date, date]]:
        """The days up to an exclusive end, cut wherever the rate changes."""
        starts = [first, *(month for month in self.by_month if first < month < end)]
        return list(zip(starts, [*starts[1:], end], strict=True))


def rates_by_currency(currencies: Collection[str]) -> dict[str, Rates]:
    """Dollars alone take no query."""
    found: dict[str, dict[date, Decimal]] = {currency: {} for currency in currencies}
    if others := found.keys() - {USD}:
        stored = ExchangeRate.objects.filter(currency__in=others).order_by("month")
        for currency, month, per_usd in stored.values_list("currency", "month", "per_usd"):
            found[currency][month] = per_usd
    return {currency: Rates(currency, by_month) for currency, by_month in found.items()}


def rates_of(currency: str) -> Rates:
    return rates_by_currency([currency])[currency]


def currencies_in_use() -> list[str]:
    """Dollars, and each currency that has a rate."""
    return [USD, *ExchangeRate.objects.order_by("currency").values_list("currency", flat=True).distinct()]


def smallest_unit(currency: str) -> Decimal:
    """A cent, a yen or a fils."""
    return Decimal(1).scaleb(-digits_of(currency))


def in_parts(total: Decimal, weights: Sequence[Decimal], unit: Decimal) -> list[Decimal]:
    """Whole units that follow the weights, and add up to the total."""
    with localcontext(prec=EVERY_DIGIT):
        whole = sum(weights) or 1
        return rounded_to_add_up([total * weight / whole for weight in weights], total, unit)


def rounded_to_add_up(shares: Sequence[Decimal], total: Decimal, unit: Decimal) -> list[Decimal]:
    """All are rounded down, and the units that are left go to those that lost the most."""
    parts = [share.quantize(unit, ROUND_FLOOR) for share in shares]
    by_loss = sorted(range(len(shares)), key=lambda index: parts[index] - shares[index])
    for index in by_loss[: int((total - sum(parts)) / unit)]:
        parts[index] += unit
    return parts


def currency_code(value: object) -> str:
    if (code := values.name(value).upper()) == USD:
        return code
    from babel.numbers import is_currency

    if not is_currency(code):
        raise BadInput(f"must be a currency's code, such as EUR, not {shown(value)}")
    return code


def foreign_currency(value: object) -> str:
    if (code := currency_code(value)) == USD:
        raise BadInput("is the ledger's own, and takes no rate")
    return code


def checked_rate(value: object) -> Decimal:
    if not (rate := values.money(value)):
        raise BadInput("must be above 0")
    return rate


@transaction.atomic
def put_rate(sent: Mapping[str, object], author: str) -> ExchangeRate:
    """Add a rate, or replace the currency's rate for that month."""
    currency = values.required("currency", foreign_currency, sent.get("currency"))
    month = values.required("month", month_start, sent.get("month"))
    per_usd = values.required("perUsd", checked_rate, sent.get("perUsd"))
    lock_until_commit("exchange-rates")
    place = {"currency": currency, "month": month}
    rate = ExchangeRate.objects.filter(**place).first() or ExchangeRate(**place)
    if rate.per_usd != per_usd:
        rate.per_usd = per_usd
        signed(rate, author).save()
    return rate


def rate_warnings(rate: ExchangeRate) -> list[str]:
    """Banks often quote the other way round, in dollars for one euro."""
    earlier = ExchangeRate.objects.filter(currency=rate.currency, month__lt=rate.month).order_by("month").last()
    if earlier and max(rate.per_usd / earlier.per_usd, earlier.per_usd / rate.per_usd) > _LARGE_CHANGE:
        return [
            f"That is far from {plain(earlier.per_usd)}, the rate of {earlier.month:%Y-%m}. "
            f"A rate says how many {rate.currency} one US dollar buys."
        ]
    return []


def currency_warnings(currency: str) -> list[str]:
    """For a currency that a tenant has just been given."""
    rates = rates_of(currency)
    return [] if rates.on(today()) else [f"{rates.lacking(today())} Until it has one, statements have no total."]
