"""A bill as it was read from a file or an API, before it is stored."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from usage.formatting import USD
from usage.period import Period

ANTHROPIC, OPENAI = "anthropic", "openai"
HALF_A_CENT = Decimal("0.005")
ROUNDING = {ANTHROPIC: HALF_A_CENT, OPENAI: Decimal(0)}
"""How far one line may be from the true cost. Anthropic gives whole cents."""
MAX_ITEMS = 100_000
ALL_ACCOUNTS = "(all)"
"""For a file that may hold any of a provider's accounts. It replaces, and is replaced by, every other on its days."""
USAGE, FIXED, CREDIT = "usage", "fixed", "credit"
PACIFIC = "America/Los_Angeles"


class Line(NamedTuple):
    day: date
    account: str
    item: str
    amount: Decimal | None
    """None on an idle day."""
    kind: str = USAGE
    currency: str = USD
    rounded: bool = True


class Cut(NamedTuple):
    """What a day of a bill stands for. The fields are those of `Bill`."""

    time_zone: str = "UTC"
    part: str = ""
    whole_month: bool = False


UTC_DAYS = Cut()


@dataclass
class Sum:
    amount: Decimal = Decimal(0)
    lines: int = 0
    """Those that were rounded."""


class Item(NamedTuple):
    account: str
    day: date
    name: str
    kind: str = USAGE
    currency: str = USD


@dataclass
class Export:
    provider: str
    days: set[date] = field(default_factory=set)
    """The days that the export covers, with or without a charge."""
    accounts: set[str] = field(default_factory=set)
    items: dict[tuple[str, date, str], Sum] = field(default_factory=lambda: defaultdict(Sum))
    """The usage that is billed in dollars, by account, day and item name."""
    named: bool = False
    """Whether the user chose the account's name."""
    others: dict[Item, Sum] = field(default_factory=lambda: defaultdict(Sum))
    """Fixed charges, credits, and whatever is in another currency."""
    cut: Cut = UTC_DAYS
    only_replaces: bool = False
    """Set for a cloud's account that used no LLM. There may be thousands, and none needs an idle bill."""
    file_name: str = ""
    skipped: list[str] = field(default_factory=list)
    """The lines for which an API gave no amount."""

    @property
    def period(self) -> Period:
        return Period(min(self.days), max(self.days))

    def add(self, line: Line) -> None:
        self.days.add(line.day)
        if line.account or line.amount is not None:
            self.accounts.add(line.account)
        if line.amount is not None:
            item = Item(line.account, line.day, line.item, line.kind, line.currency)
            total = self.items[item[:3]] if item[3:] == (USAGE, USD) else self.others[item]
            total.amount += line.amount
            total.lines += line.rounded

    def all_items(self) -> Iterator[tuple[Item, Sum]]:
        yield from ((Item(*key), total) for key, total in self.items.items())
        yield from self.others.items()
