"""Spend, grouped and filtered by any dimensions."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import msgspec
from msgspec import UNSET, UnsetType

from usage.access import Whose
from usage.days import zone_name
from usage.errors import BadInput, shown
from usage.ledger.dimensions import (
    DIMENSIONS,
    NOT_PREFIX,
    TENANT,
    Dimension,
    TagDimension,
    TimeDimension,
    dimension_named,
)
from usage.models import Tenant
from usage.period import Period
from usage.replies import Reply
from usage.reports.cuts import Cut, Group, one_snapshot
from usage.reports.filters import Filters, model_warnings
from usage.reports.totals import IN_EVERY_REPORT, Figures, sum_of

FIGURES = dict(zip(Figures.__struct_encode_fields__, IN_EVERY_REPORT, strict=False))
MOST_ROWS = 100_000
REST = "(rest)"
# msgspec refuses such a name for a field.
_NEEDS_ESCAPING = re.compile(r'["\\\x00-\x1f]')
_TYPES = {"hour": datetime, "day": date, "week": date, "month": str, "tenant": str}


def _attribute(dimension: Dimension) -> str:
    if isinstance(dimension, TagDimension):
        return f"tag_{dimension.key.encode().hex()}"
    return "tenant" if dimension is TENANT else dimension.column


def _row_type(base: type, dimensions: Sequence[Dimension]) -> Any:
    fields = [(_attribute(each), _TYPES.get(each.name, str | None) | UnsetType, UNSET) for each in dimensions]
    names = {_attribute(each): each.name for each in dimensions if not _NEEDS_ESCAPING.search(each.name)}
    about = "It has the dimensions that were asked for, a tag as `tag:KEY`. One that a call lacks is null."
    return msgspec.defstruct(
        "SpendRow", fields, bases=(base,), rename=names, module=__name__, namespace={"__doc__": about}
    )


if TYPE_CHECKING:
    SpendRow = Figures
else:
    SpendRow = _row_type(Figures, list(DIMENSIONS.values()))


@lru_cache(maxsize=100)
def _row_type_with(tags: tuple[Dimension, ...]) -> Any:
    return _row_type(SpendRow, tags) if tags else SpendRow


class Spend(Reply):
    period: str
    group_by: list[str]
    totals: Figures
    rows: list[SpendRow]
    rest: Figures | None = None
    """With a limit, the sum of the groups that are not among the rows."""
    warnings: list[str] = msgspec.field(default_factory=list)
    currency: str | UnsetType = UNSET
    time_zone: str = msgspec.field(default_factory=zone_name)

    def for_json(self) -> "Spend":
        """A copy with every tag under its own name, which a row's type cannot always have as a field."""
        names = {_attribute(dimension_named(name)): name for name in self.group_by if _NEEDS_ESCAPING.search(name)}
        if not names:
            return self
        rows = []
        for row in msgspec.to_builtins(self.rows, builtin_types=(Decimal,)):
            rows.append({names.get(key, key): value for key, value in row.items()})
        return msgspec.structs.replace(self, rows=rows)

    @property
    def _figures(self) -> dict[str, str]:
        return FIGURES | {"cost": "cost"} if self.currency else FIGURES

    @property
    def header(self) -> list[str]:
        return [*self.group_by, *self._figures, *(["currency"] if self.currency else [])]

    @property
    def cells(self) -> list[list[Any]]:
        """The rows of the CSV. `rest` is the last one, so that a spreadsheet's sum is the total."""
        attributes = [*(_attribute(dimension_named(name)) for name in self.group_by), *self._figures.values()]
        cells = [[_cell(getattr(row, attribute)) for attribute in attributes] for row in self.rows]
        if self.rest and self.rest.calls:
            cells.append([REST] * len(self.group_by) + [getattr(self.rest, name) for name in self._figures.values()])
        return [[*row, self.currency] for row in cells] if self.currency else cells


def _cell(value: object) -> object:
    return DIMENSIONS["hour"].text(value) if isinstance(value, datetime) else value


def parse_dimensions(text: str) -> list[str]:
    names = [dimension_named(name.strip()).name for name in text.split(",") if name.strip()]
    if filter_only := [name for name in names if name.startswith(NOT_PREFIX)]:
        raise BadInput(f"{shown(filter_only[0])} is a filter, and cannot be grouped by", "groupBy")
    if len(names := list(dict.fromkeys(names))) > len(DIMENSIONS):
        raise BadInput(f"has {len(names)} dimensions; the limit is {len(DIMENSIONS)}", "groupBy")
    return names


def spend(
    period: Period,
    group_by: Sequence[str],
    tenant: Whose = None,
    filters: Filters | None = None,
    limit: int | None = None,
    currency: str | None = None,
) -> Spend:
    """With a limit, the most expensive rows come first. Without one they are in order of time, and then of cost."""
    cut, by = Cut(tenant, period, filters or {}).in_currency(currency), [dimension_named(name) for name in group_by]
    groups, total = top_groups(cut, by, min(limit or MOST_ROWS, MOST_ROWS))
    rest = total - sum_of(group.figures for group in groups)
    warnings = [*cut.warnings(by), *model_warnings(cut.filters, tenant)]
    if not limit:
        times = [place for place, dimension in enumerate(by) if isinstance(dimension, TimeDimension)]
        groups.sort(key=lambda group: [group.values[place] for place in times])
    if rest.calls and len(groups) == MOST_ROWS:
        warnings.append(f"A report has {MOST_ROWS:,} rows at most. The others are added up in rest.")
    report = Spend(str(period), list(group_by), total, _rows(by, groups), warnings=warnings, currency=currency or UNSET)
    report.rest = rest if limit or rest.calls else None
    return report


def top_groups(cut: Cut, by: Sequence[Dimension], limit: int) -> tuple[list[Group], Figures]:
    """The most expensive groups, with each tenant as its slug, and the total of all groups."""
    with one_snapshot():
        groups = cut.readable(by).groups(by, limit)
        total = sum_of(group.figures for group in groups) if 0 < len(groups) < limit else cut.total(by)
        if TENANT not in by:
            return groups, total
        slugs, place = dict(Tenant.objects.values_list("id", "slug")), by.index(TENANT)
    named = [
        Group((*values[:place], slugs[values[place]], *values[place + 1 :]), figures) for values, figures in groups
    ]
    return named, total


def _rows(by: Sequence[Dimension], groups: Sequence[Group]) -> list[SpendRow]:
    row_type = _row_type_with(tuple(dimension for dimension in by if isinstance(dimension, TagDimension)))
    attributes = [_attribute(dimension) for dimension in by]
    rows = []
    for values, figures in groups:
        labels = {attribute: value or None for attribute, value in zip(attributes, values, strict=True)}
        rows.append(row_type(**labels, **msgspec.structs.asdict(figures)))
    return rows
