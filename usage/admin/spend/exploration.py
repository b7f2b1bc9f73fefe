"""Explore's table and chart, whose rows and bars link to narrower views of the spend."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from usage import exactjson
from usage.admin.widgets.charts import GREY, Chart, colour, model_colours, series_of
from usage.admin.widgets.selection import Selection
from usage.admin.widgets.spend_tables import figure_cells, figure_columns
from usage.admin.widgets.tables import Cell, Column, Table
from usage.days import local, with_zone
from usage.formatting import USD, sign_of
from usage.ledger.dimensions import (
    BASE_MODEL,
    CASE,
    DAY,
    HOUR,
    MODEL,
    SKILL,
    TENANT,
    USER,
    Dimension,
    OtherThan,
    TimeDimension,
    other_than,
)
from usage.models import Tenant
from usage.replies import NONE_KEY
from usage.reports.cuts import Cut, Group
from usage.reports.explore import OTHERS, stacks
from usage.reports.filters import Filters
from usage.reports.spend import top_groups
from usage.reports.totals import sum_of

REST = "All others"
# What a click on a row groups by next: the first of these that is not yet narrowed to one value.
NEXT_GROUPINGS = (USER, HOUR, SKILL, BASE_MODEL, CASE)

Query = Mapping[str, Any]


@dataclass(frozen=True)
class Exploration:
    selection: Selection
    filters: Filters
    currency: str | None = None

    @cached_property
    def cut(self) -> Cut:
        return Cut(self.selection.whose, self.selection.period, self.filters).in_currency(self.currency)

    @property
    def query(self) -> dict[str, str]:
        return {name: value or NONE_KEY for name, value in self.filters.items()}

    def link(self, by: Sequence[Dimension], changes: Query | None = None) -> str:
        query = {"groupBy": ",".join(dimension.name for dimension in by), **self.query, **(changes or {})}
        return self.selection.link("explore", currency=self.currency, **query)

    def calls_link(self, changes: Query | None = None) -> str:
        query = {**self.query, **(changes or {})}
        # On the list of calls, `model` means a model's usual name.
        query["reportedModel"] = query.pop(MODEL.name, None)
        return self.selection.link("admin:usage_call_changelist", **query)

    def narrower_link(self, by: Sequence[Dimension], changes: Query) -> str:
        """The link of one group: to a breakdown of it by the next dimension, and in the end to its calls."""
        taken = {*self.filters, *(dimension.name for dimension in by)}
        order: Sequence[Dimension] = NEXT_GROUPINGS
        if DAY in by:
            order = (HOUR, *order)
        elif HOUR not in by and any(isinstance(dimension, TimeDimension) for dimension in by):
            order = (DAY, *order)
        for dimension in order:
            if dimension.name not in taken:
                return self.link([dimension], changes)
        return self.calls_link(changes)

    def narrowing(self, dimension: Dimension, text: str, by: Sequence[Dimension] = ()) -> dict[str, Any]:
        """The URL parameters that filter on one value of a dimension, which is one of `by`."""
        # Dates can stand for one span of time only, and a week and a month each cut the other.
        shares_the_dates = sum(isinstance(each, TimeDimension) for each in by) > 1 and dimension not in (DAY, HOUR)
        if not isinstance(dimension, TimeDimension) or shares_the_dates:
            return {dimension.name: text or NONE_KEY}
        own, period = dimension.days(text), self.selection.period
        first, last = max(own.first, period.first), min(own.last, period.last)
        days = {"period": None, "from": str(first), "to": str(last)}
        return {**days, HOUR.name: text} if dimension is HOUR else days

    def table(self, name: str, by: Sequence[Dimension], limit: int, more: str = "") -> Table:
        groups, total = top_groups(self.cut, by, limit)
        rows = [self._row(by, group, total.amount) for group in groups]
        blanks = [""] * (len(by) - 1)
        rest = total - sum_of(group.figures for group in groups)
        if rest.calls:
            rows.append([REST, *blanks, *figure_cells(rest, total.amount)])
        columns = [
            *(Column(_title(dimension), style="ct-name") for dimension in by),
            *figure_columns(self.currency or USD),
        ]
        footer = ["Total", *[None] * len(blanks), *figure_cells(total, total.amount)]
        empty = "No call matches. Remove a filter, or choose a longer period."
        return Table(name, f"By {_words(by)}, most expensive first", columns, rows, empty, more=more, footer=footer)

    def _row(self, by: Sequence[Dimension], group: Group, whole: Any) -> list[Any]:
        texts = [dimension.text(value) for dimension, value in zip(by, group.values, strict=True)]
        changes: dict[str, Any] = {}
        for dimension, text in zip(by, texts, strict=True):
            changes |= self.narrowing(dimension, text, by)
        url = self.narrower_link(by, changes)
        calls, *figures = figure_cells(group.figures, whole)
        labels = [Cell(label_of(dimension, text), url) for dimension, text in zip(by, texts, strict=True)]
        return [*labels, Cell(calls, self.calls_link(changes)), *figures]

    def chart(self, name: str, by: Sequence[Dimension]) -> Chart:
        """Time runs along the axis if it is one of the groupings. The other grouping divides each bar."""
        along, *others = sorted(by, key=lambda dimension: not isinstance(dimension, TimeDimension))
        within = others[0] if others else None
        bars, parts = stacks(self.cut, along, within)
        if TENANT in by:
            slugs = {str(number): slug for number, slug in Tenant.objects.values_list("id", "slug")}
            bars = [slugs.get(bar or "") for bar in bars] if along is TENANT else bars
            parts = {slugs.get(part or ""): costs for part, costs in parts.items()} if within is TENANT else parts
        named = [part for part in parts if part is not OTHERS]
        colours = _colours(within, named)
        series, currency = [], self.currency or USD
        for part, costs in parts.items():
            if within is None:
                series.append(series_of("Cost", costs, self.narrower_link(by, {}), colour(0), currency))
            elif part is OTHERS:
                url = self.link([within], self._without(within, named))
                series.append(series_of(REST, costs, url, GREY, currency))
            else:
                url = self.narrower_link(by, self.narrowing(within, part, by))
                series.append(series_of(label_of(within, part), costs, url, colours[part], currency))
        rest = self._without(along, [bar for bar in bars if bar is not OTHERS])
        drawing = {
            "type": "bar",
            "horizontal": not isinstance(along, TimeDimension),
            "legend": within is not None,
            "labels": [REST if bar is OTHERS else label_of(along, bar) for bar in bars],
            "narrowings": [rest if bar is OTHERS else self.narrowing(along, bar, by) for bar in bars],
            "series": series,
            "sign": sign_of(currency),
        }
        empty = "No priced call matches."
        return Chart(name, f"Spend by {_words(by)}", [], [], empty, drawing=drawing if series else None)

    def _without(self, dimension: Dimension, texts: Sequence[str]) -> dict[str, str]:
        """The parameter for all the values but these, and but those that are left out already."""
        [name] = other_than(dimension, ())
        return other_than(dimension, [*exactjson.loads(self.filters.get(name, "[]")), *texts])


def label_of(dimension: Dimension, text: str) -> str:
    if isinstance(dimension, OtherThan):
        return ", ".join(label_of(dimension.dimension, each) for each in dimension.left_out(text))
    if dimension is HOUR:
        return f"{local(HOUR.span(text)[0]):%Y-%m-%d %H:%M}"
    return text or NONE_KEY


def _title(dimension: Dimension) -> str:
    return with_zone("Hour") if dimension is HOUR else dimension.title


def _words(by: Sequence[Dimension]) -> str:
    return " and ".join(dimension.title[0].lower() + dimension.title[1:] for dimension in by)


def _colours(dimension: Dimension | None, values: Sequence[str]) -> dict[str, str]:
    if dimension is BASE_MODEL:
        return model_colours(values)
    return {value: colour(number) for number, value in enumerate(values)}
