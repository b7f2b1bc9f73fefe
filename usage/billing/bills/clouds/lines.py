from typing import NamedTuple

from usage.billing.bills.exports import FIXED, USAGE
from usage.values import MAX_NAME

BETWEEN = " | "


class LLMLine(NamedTuple):
    name: str
    """In the cloud's own words: its service or product, and the meter or SKU."""
    kind: str

    @classmethod
    def of(cls, service: str, meter: str, *, is_fixed: object = False) -> "LLMLine":
        """The name fits in an alias, by which an admin maps the line."""
        name = f"{service.replace('|', '/')}{BETWEEN}{meter}"
        return cls(name[:MAX_NAME].strip(), FIXED if is_fixed else USAGE)


def halves(name: str) -> tuple[str, str]:
    """The service and the meter of a line. A name with no bar, as in a plain table, is all meter."""
    service, bar, meter = name.partition("|")
    return (service.strip(), meter.strip()) if bar else ("", name)


class Named(NamedTuple):
    """The price book's models that a line may be for."""

    models: tuple[str, ...] = ()
    first_is_named: bool = False
    """Whether the line has the first one's name, although it may cover the others too."""
