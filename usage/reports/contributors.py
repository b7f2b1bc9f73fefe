"""The users, cases, tags, skills and models that most of a change in spend came from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

from django.db.models import F, Q, QuerySet, Sum

from usage.access import Reach, Whose
from usage.formatting import signed_dollars
from usage.ledger.dimensions import CASE, MODEL, SKILL, TAG_PREFIX, USER, Dimension
from usage.ledger.horizon import missing_calls_warning
from usage.metering.cost import ZERO
from usage.models import DailySpend, DailyTagSpend, DailyUserSpend
from usage.models.calls import call_day
from usage.period import Period
from usage.replies import Reply
from usage.reports.totals import Row, calls_in, cases_open_in, daily_rows

LEAST_SHARE = Decimal("0.05")
MOST_OF_A_KIND = 5
MOST_TAGS = 10
CASES_LOOKED_UP = 200
_NOUNS = {USER.name: "user", CASE.name: "case", SKILL.name: "skill", MODEL.name: "model"}


class Contributor(Reply):
    dimension: str
    """A name that `groupBy` takes."""
    value: str
    change_usd: Decimal
    previous_cost_usd: Decimal
    current_cost_usd: Decimal
    tenant: str | None = None
    """Set for a user or a case, whose id means something only within its tenant."""

    def __str__(self) -> str:
        if self.dimension.startswith(TAG_PREFIX):
            name = f"tag {self.dimension.removeprefix(TAG_PREFIX)}={self.value}"
        else:
            name = f"{_NOUNS[self.dimension]} {self.value}"
        return f"{name} ({signed_dollars(self.change_usd)})"


def contributors(tenant: Whose, period: Period, before: Period, change: Decimal) -> list[Contributor]:
    """The contributors that moved with the total, by a twentieth of its change or more, largest first."""
    if not change:
        return []
    comparison = _Comparison(tenant, period, before, change)
    # Of two that moved alike, the more specific comes first.
    found = [
        *comparison.labels(USER, DailyUserSpend),
        *comparison.cases(),
        *comparison.tags(),
        *comparison.labels(SKILL, DailySpend),
        *comparison.labels(MODEL, DailySpend),
    ]
    return sorted(found, key=lambda contributor: -abs(contributor.change_usd))


def telling(found: Sequence[Contributor], previous: Decimal, current: Decimal) -> list[Contributor]:
    """Drop the contributors that had all the spend of both periods, such as a tenant's only model."""
    return [each for each in found if (each.previous_cost_usd, each.current_cost_usd) != (previous, current)]


def leading(found: Sequence[Contributor], most: int) -> list[Contributor]:
    """The largest contributor of each dimension. A user and a case come first, as the most specific."""
    firsts: dict[str, Contributor] = {}
    for contributor in found:
        firsts.setdefault(contributor.dimension, contributor)
    tags = [name for name in firsts if name.startswith(TAG_PREFIX)]
    while len(firsts) > most and tags:
        del firsts[tags.pop()]
    return sorted(firsts.values(), key=lambda each: (each.dimension != USER.name, each.dimension != CASE.name))[:most]


@dataclass(frozen=True)
class _Comparison:
    tenant: Whose
    period: Period
    before: Period
    change: Decimal

    @property
    def both(self) -> Period:
        return Period(self.before.first, self.period.last)

    @property
    def least(self) -> Decimal:
        return abs(self.change) * LEAST_SHARE

    def labels(self, dimension: Dimension, table: Any) -> Iterator[Contributor]:
        rows = daily_rows(table, self.both, self.tenant).exclude(Q((dimension.column, "")))
        keys = ["tenant_id", dimension.column] if dimension is USER else [dimension.column]
        for row in self._moved(rows.values(*keys), MOST_OF_A_KIND):
            yield self._contributor(dimension.name, row[dimension.column], row)

    def tags(self) -> Iterator[Contributor]:
        for row in self._moved(daily_rows(DailyTagSpend, self.both, self.tenant).values("key", "value"), MOST_TAGS):
            yield self._contributor(f"{TAG_PREFIX}{row['key']}", row["value"], row)

    def cases(self) -> Iterator[Contributor]:
        """A case cannot move by more than its whole cost, so reading the most expensive ones is usually enough."""
        if missing_calls_warning(self.both.start):
            # A case that has lost its earlier calls would seem to have grown.
            return
        side = self.period if self.change > 0 else self.before
        cases = cases_open_in(side, self.tenant).filter(cost_usd__gte=self.least)
        likely = list(cases.order_by("-cost_usd").values_list("tenant_id", "case_id", "cost_usd")[:CASES_LOOKED_UP])
        if not likely:
            return
        calls = (
            calls_in(self.both, self.tenant).alias(day=call_day()).exclude(case_id="").values("tenant_id", "case_id")
        )
        tenant_ids, case_ids, whole_costs = zip(*likely, strict=True)
        rows = self._moved(calls.filter(tenant__in=set(tenant_ids), case_id__in=case_ids), MOST_OF_A_KIND)
        settled = len(likely) < CASES_LOOKED_UP or (
            len(rows) == MOST_OF_A_KIND and rows[-1]["moved"] >= whole_costs[-1]
        )
        if not settled:
            rows = self._moved(calls, MOST_OF_A_KIND)
        for row in rows:
            yield self._contributor(CASE.name, row["case_id"], row)

    def _moved(self, groups: QuerySet[Any, Any], limit: int) -> list[Row]:
        sums = groups.annotate(
            then=Sum("cost_usd", filter=Q(day__lte=self.before.last), default=ZERO),
            now=Sum("cost_usd", filter=Q(day__gte=self.period.first), default=ZERO),
        )
        moved = F("now") - F("then") if self.change > 0 else F("then") - F("now")
        ordered = sums.annotate(moved=moved).order_by("-moved", *groups.query.values_select)
        return list(ordered.filter(moved__gte=self.least)[:limit])

    def _contributor(self, dimension: str, value: str, row: Row) -> Contributor:
        slug = self._slugs[row["tenant_id"]] if "tenant_id" in row else None
        return Contributor(dimension, value, row["now"] - row["then"], row["then"], row["now"], slug)

    @cached_property
    def _slugs(self) -> dict[int, str]:
        return Reach.of(self.tenant).slugs_by_id()
