"""MongoDB's Extended JSON, which wraps ids and dates, and in its canonical form every number."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal, InvalidOperation
from typing import Any

from usage import values
from usage.errors import BadInput, shown

_NUMBERS = frozenset({"$numberInt", "$numberLong", "$numberDouble", "$numberDecimal"})
_TEXTS = frozenset({"$oid", "$uuid"})
_OBJECT_ID = re.compile("[0-9a-fA-F]{24}")
_LAST_MILLISECOND = (values.LATEST - values.EPOCH) // timedelta(milliseconds=1)


def plain(value: Any) -> Any:
    if type(value) is list:
        return [plain(item) for item in value]
    if type(value) is not dict:
        return value
    if len(value) == 1:
        [(key, text)] = value.items()
        if key in _TEXTS:
            return text
        if key in _NUMBERS:
            return _number(text)
    return {key: plain(item) for key, item in value.items()}


def _number(text: object) -> object:
    """Text that is not a number is returned unchanged, so that its field's own check refuses it."""
    if not isinstance(text, str):
        return text
    try:
        return int(text) if text.isdecimal() and len(text) < 20 else Decimal(text)
    except InvalidOperation:
        return text


def moment(value: object) -> datetime:
    if not isinstance(value, dict) or "$date" not in value:
        return values.moment(value)
    date = value["$date"]
    if isinstance(date, str):
        return values.moment(date)
    milliseconds = values.number(date)
    if milliseconds > _LAST_MILLISECOND:
        raise BadInput(f"{shown(date)} is not a time in milliseconds before the year {values.LATEST.year}")
    return values.moment(values.EPOCH + timedelta(milliseconds=int(milliseconds)))


def time_of_id(text: str) -> datetime | None:
    """When an ObjectId was made: its first four bytes count seconds. None if it is not one, or has no likely time."""
    if not _OBJECT_ID.fullmatch(text):
        return None
    made_at = values.EPOCH + timedelta(seconds=int(text[:8], 16))
    return made_at if values.EARLIEST <= made_at <= datetime.now(UTC) + timedelta(days=1) else None


def long(number: int, *, canonical: bool) -> bytes:
    return (b'{"$numberLong":"%d"}' if canonical else b"%d") % number


def double(amount: Decimal, *, canonical: bool) -> bytes:
    # Without a fraction, mongoimport would store an integer.
    whole, _, fraction = f"{amount:f}".partition(".")
    text = f"{whole}.{fraction.rstrip('0') or 0}".encode()
    return b'{"$numberDouble":"%s"}' % text if canonical else text
