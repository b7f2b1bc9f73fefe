"""Figures as people read them, in pages, tables and alerts."""

from decimal import ROUND_HALF_UP, Decimal

UNKNOWN = "—"


def dollars(amount: Decimal | int | None) -> str:
    """Readable at both ends: $12,480.55, $0.042, $0.000033."""
    if amount is None:
        return UNKNOWN
    size = abs(Decimal(amount))
    places = max(2, 1 - size.adjusted()) if size else 2
    return exact_dollars(Decimal(amount).quantize(Decimal(1).scaleb(-places), ROUND_HALF_UP))


def dollars_beside(amount: Decimal, other: Decimal) -> str:
    """Rounded, unless it would then read the same as the amount that it is compared with."""
    if amount != other and dollars(amount) == dollars(other):
        return exact_dollars(amount)
    return dollars(amount)


def signed_dollars(change: Decimal) -> str:
    return f"{'+' if change > 0 else ''}{dollars(change)}"


def exact_dollars(amount: Decimal | None) -> str:
    """Every digit, and at least the cents: for rates, and for the lines of one call."""
    if amount is None:
        return UNKNOWN
    whole, _, fraction = f"{amount.copy_abs():,f}".partition(".")
    return f"{'-' if amount < 0 else ''}${whole}.{fraction.rstrip('0').ljust(2, '0')}"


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
