"""A cut: spend under any filters and grouping. Only this module chooses between reading totals and calls."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from typing import Any, NamedTuple

from django.db import connections, router, transaction
from django.db.models import Case, DecimalField, F, Q, QuerySet, Sum, Value, When
from msgspec import UNSET

from usage.access import Reach, Whose
from usage.currencies import Rates, rates_of
from usage.days import day_of
from usage.errors import BadInput
from usage.ledger.dimensions import DAY, USER, Dimension, Table, TagDimension, dimension_named
from usage.ledger.horizon import first_kept_day, missing_calls_warning
from usage.metering.cost import ZERO
from usage.models import Call, DailySpend, DailyTagSpend, DailyTotal, DailyUserSpend, Tenant
from usage.period import ONE_DAY, Period, midnight
from usage.reports.filters import Filters
from usage.reports.totals import CALL_SUMS, ROLLUP_SUMS, Figures, calls_in, daily_rows, total_of

_TOTALS = (DailyTotal, DailySpend, DailyUserSpend)
_MOST_RANKED_FIRST = 500


class Group(NamedTuple):
    values: tuple[Any, ...]
    """A value for each dimension. A tenant is its id, and a label that the calls lack is ""."""
    figures: Figures


@dataclass(frozen=True)
class Cut:
    """The calls of a period, of some tenants or of all, that pass some filters."""

    tenant: Whose
    period: Period
    filters: Filters = field(default_factory=dict)
    among: Mapping[Dimension, Collection[Any]] = field(default_factory=dict)
    """For dimensions that are grouped by: the only values whose groups are wanted."""
    rates: Rates | None = None
    """With these, figures also have a `cost` in their currency. `in_currency` sets them."""

    def in_currency(self, currency: str | None) -> "Cut":
        """Refused if a month that has no rate has a cost."""
        if currency is None:
            return self
        rates = rates_of(currency)
        if rates.on(self.period.first) is None:
            last = min(self.period.last, min(rates.by_month, default=date.max) - ONE_DAY)
            before = replace(self, period=Period(self.period.first, last)).readable([DAY])
            days = [
                group.values[0]
                for group in before.groups([DAY], max(before.period.length, 1))
                if group.figures.cost_usd
            ]
            if days or last == self.period.last:
                raise BadInput(rates.lacking(min(days, default=last)), "currency")
        return replace(self, rates=rates)

    def table_for(self, by: Sequence[Dimension] = ()) -> Table:
        """The smallest table that has every dimension in the filters and the grouping."""
        return smallest_table([*by, *(dimension for dimension, _ in self._conditions())])

    def readable(self, by: Sequence[Dimension]) -> "Cut":
        """The cut without its pruned days, if this grouping needs the calls themselves."""
        first = first_kept_day() if self.table_for(by) is Call else None
        if first is None or first <= self.period.first:
            return self
        return replace(self, period=Period(first, self.period.last))

    def total(self, by: Sequence[Dimension] = ()) -> Figures:
        groups = self.readable(by).groups((), 1)
        return groups[0].figures if groups else Figures(cost=ZERO if self.rates else UNSET)

    def groups(self, by: Sequence[Dimension], limit: int) -> list[Group]:
        """The most expensive groups, in order of cost."""
        table = self.table_for(by)
        if table is DailyTagSpend:
            return self._tag_groups(by, limit)
        rows = self._rows(table)
        if table is DailyUserSpend and list(by) == [USER] and limit <= _MOST_RANKED_FIRST:
            # Ranking tens of thousands of users by one sum is quicker than adding up all five for each.
            ranked = rows.values_list("user_id", flat=True).alias(cost=Sum("cost_usd")).order_by("-cost", "user_id")
            rows = rows.filter(user_id__in=list(ranked[:limit]))
        return _grouped(rows, [dimension.expression(table) for dimension in by], limit, self.rates)

    def warnings(self, by: Sequence[Dimension] = ()) -> list[str]:
        return pruning_warnings(self.period) if self.table_for(by) is Call else []

    def _conditions(self) -> list[tuple[Dimension, Collection[Any]]]:
        return [*((dimension_named(name), [value]) for name, value in self.filters.items()), *self.among.items()]

    def _rows(self, table: Table) -> QuerySet[Any]:
        if table is Call:
            rows: QuerySet[Any] = calls_in(self.period, self.tenant)
            if not Reach.of(self.tenant).is_limited and any(dimension.indexed for dimension, _ in self._conditions()):
                # The indexes on ids lead with the tenant.
                rows = rows.filter(tenant__in=list(Tenant.objects.values_list("id", flat=True)))
        else:
            rows = daily_rows(table, self.period, self.tenant)
        for dimension, chosen in self._conditions():
            if dimension.is_in(table):
                rows = rows.filter(dimension.condition(table, chosen))
        return rows

    def _tag_groups(self, by: Sequence[Dimension], limit: int) -> list[Group]:
        """The totals have no row for the calls that lack a tag, so theirs is the whole minus the tag's rows."""
        filters = [(dimension, chosen) for dimension, chosen in self._conditions() if dimension.column == "tags"]
        [key] = {each.key for each in [*by, *dict(filters)] if isinstance(each, TagDimension)}
        tagged = chosen_rows = self._rows(DailyTagSpend).filter(key=key)
        for _, chosen in filters:
            chosen_rows = chosen_rows.filter(value__in=chosen)
        groups = _grouped(chosen_rows, _keys(by, F("value")), limit, self.rates)
        if all("" in chosen for _, chosen in filters):
            keys = _keys(by, Value(""))
            wholes = _grouped(self._rows(DailyTotal), keys, rates=self.rates)
            groups += _difference(wholes, _grouped(tagged, keys, rates=self.rates))
        return sorted(groups, key=lambda group: (-group.figures.cost_usd, group.values))[:limit]


def smallest_table(dimensions: Collection[Dimension]) -> Table:
    for table in _TOTALS:
        if all(dimension.is_in(table) for dimension in dimensions):
            return table
    labels = {dimension for dimension in dimensions if not dimension.is_in(DailyTotal)}
    if len(labels) == 1 and isinstance(labels.pop(), TagDimension):
        return DailyTagSpend
    return Call


def pruning_warnings(period: Period) -> list[str]:
    warning = missing_calls_warning(period.start)
    return [warning] if warning else []


def lifelong_warnings(started_at: datetime) -> list[str]:
    """A warning for the report of one run or case, if its first calls have been pruned."""
    return pruning_warnings(Period(day_of(started_at), day_of(started_at)))


@contextmanager
def one_snapshot() -> Iterator[None]:
    """Several queries see the same calls, so that rows and their total agree while more arrive."""
    connection = connections[router.db_for_read(Call)]
    if connection.in_atomic_block:
        yield
        return
    with transaction.atomic(using=connection.alias):
        with connection.cursor() as cursor:
            # With the usual 4 MB, a grouping by tens of thousands of users spills to disk.
            cursor.execute(
                "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SET LOCAL work_mem = '64MB'; SET LOCAL jit = off"
            )
        yield


def _keys(by: Sequence[Dimension], tag: Any) -> list[Any]:
    return [tag if isinstance(dimension, TagDimension) else dimension.expression(DailyTotal) for dimension in by]


def _grouped(
    rows: QuerySet[Any], keys: Sequence[Any], limit: int | None = None, rates: Rates | None = None
) -> list[Group]:
    sums: dict[str, Any] = CALL_SUMS if rows.model is Call else ROLLUP_SUMS
    if rates:
        sums = {"converted": Sum(F("cost_usd") * _rate_of_row(rates, rows.model), default=ZERO), **sums}
    if all(isinstance(key, Value) for key in keys):
        figures = total_of([rows.aggregate(**sums)])
        return [Group(tuple(key.value for key in keys), figures)] if figures.calls else []
    named = {f"key_{number}": key for number, key in enumerate(keys)}
    found = rows.values(**named).annotate(**sums).order_by("-cost", *named)[:limit]
    return [Group(tuple(row[name] for name in named), total_of([row])) for row in found]


def _rate_of_row(rates: Rates, table: Table) -> Case:
    latest_first = []
    for month, per_usd in reversed(list(rates.by_month.items())):
        is_later = Q(called_at__gte=midnight(month)) if table is Call else Q(day__gte=month)
        latest_first.append(When(is_later, then=Value(per_usd)))
    return Case(*latest_first, default=Value(rates.on(date.min)), output_field=DecimalField())


def _difference(wholes: Sequence[Group], parts: Sequence[Group]) -> list[Group]:
    taken = dict(parts)
    left = [Group(values, figures - taken.get(values, Figures())) for values, figures in wholes]
    return [group for group in left if group.figures.calls]
