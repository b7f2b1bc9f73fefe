"""Single values from outside, checked and converted. Each function raises BadInput for what it cannot take."""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from decimal import ROUND_HALF_UP, Decimal
from typing import TypeVar

from usage.errors import BadInput, shown

T = TypeVar("T")

MAX_NAME = 200
MAX_TENANT = 100
# With these two bounds no product of a count and a rate loses a digit, and no sum overflows its column.
MAX_COUNT = 10**11
MAX_MONEY = 10**9
PICODOLLAR = Decimal("1e-12")
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
EARLIEST = datetime(2000, 1, 1, tzinfo=UTC)
LATEST = datetime(2100, 1, 1, tzinfo=UTC)

_NUMBER = re.compile(r"[+-]?([0-9]++\.?[0-9]*+|\.[0-9]+)([eE][+-]?[0-9]{1,4})?")


def storable(text: str) -> str:
    if "\0" in text:
        raise BadInput("contains a NUL character")
    if not text.isascii():
        try:
            text.encode()
        except UnicodeEncodeError:
            raise BadInput("is not valid Unicode") from None
    return text


def name(value: object, limit: int = MAX_NAME) -> str:
    """An id or a label. Whole numbers are taken too, since many apps use them as ids."""
    if type(value) is not str:
        if isinstance(value, bool) or not isinstance(value, int | str):
            raise BadInput(f"must be text, not {shown(value)}")
        value = str(value)
    if len(value) > limit:
        raise BadInput(f"is {len(value)} characters long; the limit is {limit}")
    return value.strip() if value.isprintable() else storable(value).strip()


def tenant_slug(value: object) -> str:
    slug = name(value, MAX_TENANT)
    if "/" in slug or slug in (".", "..") or not slug.isprintable():
        raise BadInput(f"{shown(slug)} cannot be part of a URL; leave out slashes and control characters")
    return slug


def number(value: object) -> Decimal:
    """A finite number that is not negative."""
    if isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
        result = Decimal(value)
    elif isinstance(value, float):
        result = Decimal(repr(value))
    elif isinstance(value, int | Decimal) and not isinstance(value, bool):
        result = Decimal(value)
    else:
        raise BadInput(f"must be a number, not {shown(value)}")
    if not result.is_finite():
        raise BadInput(f"must be a number, not {result}")
    if result < 0:
        raise BadInput(f"cannot be negative, but is {shown(value)}")
    return result.copy_abs()


def count(value: object) -> int:
    if type(value) is int and 0 <= value <= MAX_COUNT:
        return value
    result = number(value)
    if result > MAX_COUNT:
        raise BadInput(f"{shown(value)} is above the limit of {MAX_COUNT:,}")
    if result != result.to_integral_value():
        raise BadInput(f"must be a whole number, not {shown(value)}")
    return int(result)


def rounded_count(value: object) -> int:
    """A measurement, such as a latency, that callers may give with a fraction."""
    return count(value if type(value) is int else number(value).to_integral_value(ROUND_HALF_UP))


def money(value: object) -> Decimal:
    result = number(value)
    if result > MAX_MONEY:
        raise BadInput(f"{shown(value)} is above the limit of {MAX_MONEY:,}")
    return result.quantize(PICODOLLAR, ROUND_HALF_UP)


def signed_money(value: object) -> Decimal:
    """An amount that may be negative, as a credit is."""
    text = str(value) if isinstance(value, str | int | Decimal) else ""
    return -money(text[1:]) if text.startswith("-") and text[1:2].isdigit() else money(value)


def boolean(value: object) -> bool:
    word = str(value).strip().lower() if isinstance(value, str | int) else None
    if word in ("true", "yes", "1"):
        return True
    if word in ("false", "no", "0"):
        return False
    raise BadInput(f"must be true or false, not {shown(value)}")


def moment(value: object) -> datetime:
    """An ISO 8601 time, in UTC. A time with no zone is UTC."""
    if isinstance(value, str):
        value = _iso_time(value)
    if not isinstance(value, datetime):
        raise BadInput(f"must be a time such as 2026-12-01T09:30:00Z, not {shown(value)}")
    if value.tzinfo is None:
        value = value.replace(tzinfo=UTC)
    if not EARLIEST <= value < LATEST:
        raise BadInput(f"{value.date()} is not between the years {EARLIEST.year} and {LATEST.year - 1}")
    return value.astimezone(UTC)


def _iso_time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text.strip().upper())
    except ValueError as error:
        cause = str(error) if "must be in" in str(error) or "range" in str(error) else "write 2026-12-01T09:30:00Z"
        raise BadInput(f"{shown(text)} is not a valid time ({cause})") from None


def optional(field: str, check: Callable[[object], T], value: object) -> T | None:
    """Run one of the checks above on a value that may be absent, naming the field in its error."""
    try:
        return None if value is None or value == "" else check(value)
    except BadInput as error:
        raise error.within(field) from None


def required(field: str, check: Callable[[object], T], value: object) -> T:
    result = optional(field, check, value)
    if result is None or result == "":
        raise BadInput("is required", field)
    return result
