"""Adding a file's lines up into exports, in memory that does not grow with its rows."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

from usage.billing.bills.exports import CREDIT, MAX_ITEMS, USAGE, UTC_DAYS, Cut, Export, Item, Line
from usage.errors import BadInput, TooLarge, shown
from usage.formatting import counted
from usage.period import Period

CORRECTION = "correction"
"""A kind of line only until its day is known to be in the bill or not."""

_MOST_ACCOUNTS, _MOST_ACCOUNT_DAYS = 20_000, 5 * MAX_ITEMS
_NAMES_COUNTED, _NAMES_SHOWN = 1000, 8


class TooManyLines(TooLarge):
    """The fault of a whole file, and not of the row that was read last."""


@dataclass(frozen=True)
class Asked:
    """What the user said of the files."""

    account: str = ""
    provider: str = ""
    currency: str = ""


class Tally:
    """One file, or all the parts of a FOCUS export."""

    def __init__(self, asked: Asked, *, accounts_apart: bool = False) -> None:
        """With `accounts_apart`, each account covers only the days on which it has rows."""
        self.asked, self._accounts_apart = asked, accounts_apart
        self.notes: list[str] = []
        self._exports: dict[tuple[str, str, Cut], Export] = {}
        self._loose: dict[tuple[str, Item], Decimal] = defaultdict(Decimal)
        self._left_out: Counter[str] = Counter()
        self._items = self._days = 0

    def add(self, provider: str, line: Line, cut: Cut = UTC_DAYS) -> None:
        """Add a line, and count its day as one that the file restates."""
        if not self._wants(provider, line):
            return
        line = line._replace(account=self.asked.account) if self.asked.account else line
        export = self._export(provider, line.account, cut)
        days, items = len(export.days), len(export.items) + len(export.others)
        export.add(line)
        self._days += len(export.days) - days
        self._items += len(export.items) + len(export.others) - items
        self._check_size(export)

    def add_loose(self, provider: str, line: Line) -> None:
        """Add a purchase, a credit or a correction. Its day may be one of which the file has nothing else."""
        if self._wants(provider, line):
            item = Item(self.asked.account or line.account, line.day, line.item, line.kind, line.currency)
            self._loose[provider, item] += line.amount or 0
            self._check_size()

    def leave_out(self, what: str) -> None:
        known = what in self._left_out or len(self._left_out) < _NAMES_COUNTED
        self._left_out[what if known else "others"] += 1

    def note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def fill_idle_days(self, *, across_months: bool = False) -> None:
        """For a format that has no rows for an idle day."""
        for export in self._exports.values():
            for first, last in [export.period.days] if across_months else _spans_by_month(export.days):
                if not export.cut.part:
                    export.days.update(Period(first, last).each_day)
            self._check_size(export)

    def finish(self) -> list[Export]:
        for export in self._exports.values():
            if export.cut.whole_month:
                export.days = {day for month in set(map(Period.month_of, export.days)) for day in month.each_day}
        self._place_loose_lines()
        for export in self._exports.values():
            export.accounts, export.named = export.accounts or {""}, bool(self.asked.account)
            export.only_replaces = self._accounts_apart and not (export.items or export.others)
        if self._left_out:
            self.note(f"Left out, as tax or not LLM usage: {self.left_out()}.")
        return list(self._exports.values())

    def left_out(self) -> str:
        """For example "3 lines ('Amazon S3' 2, 'Tax' 1)"."""
        names = [f"{shown(name)} {count:,}" for name, count in self._left_out.most_common(_NAMES_SHOWN)]
        more = ", …" if len(self._left_out) > _NAMES_SHOWN else ""
        total = self._left_out.total()
        return f"{counted(total, 'line')} ({', '.join(names)}{more})" if total else ""

    def _wants(self, provider: str, line: Line) -> bool:
        wanted = self.asked.provider in ("", provider)
        if not wanted and line.amount is not None:
            self.leave_out(f"billed by {provider}")
        return wanted

    def _export(self, provider: str, account: str, cut: Cut) -> Export:
        key = (provider, account if self._accounts_apart else "", cut)
        if key not in self._exports:
            self._exports[key] = Export(provider, cut=cut)
        return self._exports[key]

    def _check_size(self, export: Export | None = None) -> None:
        bills = len(export.days) * len(export.accounts) if export else 0
        too_many_days = self._days > _MOST_ACCOUNT_DAYS or len(self._exports) > _MOST_ACCOUNTS
        if max(self._items + len(self._loose), bills) > MAX_ITEMS or too_many_days:
            raise TooManyLines(
                f"An export may hold {MAX_ITEMS:,} combinations of account, day and model. Export fewer days."
            )

    def _place_loose_lines(self) -> None:
        """Put each on the nearest day that the file covers. On any other, it would replace all of that day's bill."""
        cuts: dict[tuple[str, str | None], dict[date, Cut]] = defaultdict(dict)
        for (provider, account, cut), export in self._exports.items():
            for whose in (account, None):
                cuts[provider, whose].update(dict.fromkeys(export.days, cut))
        loose, self._loose = self._loose, {}
        for (provider, item), amount in loose.items():
            covered = cuts[provider, item.account] or cuts[provider, None]
            if item.kind == CORRECTION and not covered:
                raise BadInput("The file has corrections alone. Export them together with the days that they correct.")
            day = _nearest(item.day, covered or {item.day: UTC_DAYS})
            line = Line(day, item.account, item.name, amount, self._kind(item, day), item.currency, rounded=False)
            self.add(provider, line, covered.get(day, UTC_DAYS))

    def _kind(self, item: Item, day: date) -> str:
        if item.kind != CORRECTION:
            return item.kind
        if day != item.day:
            self.note("Corrections to days that the file does not have are counted with its credits.")
        return USAGE if day == item.day else CREDIT


def _nearest(day: date, covered: dict[date, Cut]) -> date:
    return day if day in covered else min(covered, key=lambda other: (abs(other - day), other))


def _spans_by_month(days: set[date]) -> list[tuple[date, date]]:
    months = defaultdict(list)
    for day in days:
        months[day.replace(day=1)].append(day)
    return [(min(own), max(own)) for own in months.values()]
