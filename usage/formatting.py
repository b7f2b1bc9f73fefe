"""Figures as people read them, in pages, tables and alerts."""

from collections.abc import Sequence
from decimal import ROUND_HALF_UP, Decimal
from functools import cache

UNKNOWN = "—"
USD = "USD"


def dollars(amount: Decimal | int | None) -> str:
    """Readable at both ends: $12,480.55, $0.042, $0.000033."""
    return in_currency(amount, USD)


def in_currency(amount: Decimal | int | None, currency: str) -> str:
    """Rounded to the currency's smallest unit, or to two digits if it is less than ten of those."""
    if amount is None:
        return UNKNOWN
    size, digits = abs(Decimal(amount)), digits_of(currency)
    places = max(digits, 1 - size.adjusted()) if size else digits
    return exact_money(Decimal(amount).quantize(Decimal(1).scaleb(-places), ROUND_HALF_UP), currency)


def dollars_beside(amount: Decimal, other: Decimal) -> str:
    """Rounded, unless it would then read the same as the amount that it is compared with."""
    if amount != other and dollars(amount) == dollars(other):
        return exact_dollars(amount)
    return dollars(amount)


def signed_dollars(change: Decimal) -> str:
    return f"{'+' if change > 0 else ''}{dollars(change)}"


def exact_dollars(amount: Decimal | None) -> str:
    """Every digit, and at least the cents: for rates, and for the lines of one call."""
    return exact_money(amount, USD)


def exact_money(amount: Decimal | None, currency: str) -> str:
    """Every digit, and at least the currency's own: €12.50, ¥1,250, KWD 1.250."""
    if amount is None:
        return UNKNOWN
    sign, digits = _sign_and_digits(currency)
    whole, _, fraction = f"{amount.copy_abs():,f}".partition(".")
    number = f"{whole}.{fraction.rstrip('0').ljust(digits, '0')}".removesuffix(".")
    return f"{'-' if amount < 0 else ''}{sign}{number}"


def sign_of(currency: str) -> str:
    return _sign_and_digits(currency)[0]


def digits_of(currency: str) -> int:
    return _sign_and_digits(currency)[1]


@cache
def _sign_and_digits(currency: str) -> tuple[str, int]:
    if currency == USD:
        return "$", 2
    # Babel's tables take megabytes in each process, which an installation in dollars is spared.
    from babel.numbers import get_currency_precision, get_currency_symbol

    sign = get_currency_symbol(currency, "en_US")
    return f"{sign} " if sign.isalpha() else sign, get_currency_precision(currency)


def exact_percent(percentage: Decimal) -> str:
    """A percentage as someone typed it: 12.5%."""
    return f"{Decimal(percentage).normalize():f}%"


def grouped(number: Decimal | int | float | None) -> str:
    return UNKNOWN if number is None else f"{number:,.0f}" if not isinstance(number, int) else f"{number:,}"


def percent(share: Decimal | float | None) -> str:
    return UNKNOWN if share is None else f"{share:,.1%}"


def counted(number: int, noun: str) -> str:
    """For a noun whose plural ends in s: 1 call, 1,200 calls."""
    if number == 1:
        return f"1 {noun}"
    return f"{number:,} {noun}s"


def first_few(names: Sequence[str], most: int) -> str:
    """For example "acme, globex and 3 more"."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
