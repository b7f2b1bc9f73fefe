"""The charges on an open statement: its month's calls and fixed charges, and adjustments for closed months, in whole
cents and in the smallest units of the tenant's currency.

Nothing records a change to a closed month as it happens. An adjustment is that month's cost as it stands less what
closed statements charged for it, so every kind of change is caught, and none can be charged twice.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from decimal import ROUND_HALF_UP, Decimal, localcontext
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

from django.db.models import F, Max, Q, Sum
from django.db.models.functions import TruncMonth

from usage.billing.shares import Share, shares_of
from usage.currencies import EVERY_DIGIT, Rates, rates_by_currency, rounded_to_add_up, smallest_unit
from usage.formatting import USD
from usage.metering.cost import ZERO
from usage.models import Charge, ClosedStatement, DailySpend, DailyTotal, Tenant
from usage.period import ONE_DAY, Period

TenantMonth = tuple[int, date]


class Charged(NamedTuple):
    """What all closed statements together charged for one month's calls."""

    cost: Decimal = ZERO
    charge: Decimal = ZERO
    markup_percent: Decimal = ZERO
    in_own_currency: Decimal = ZERO
    """What was charged in the currency that the tenant has now."""
    other_usd: Decimal = ZERO
    """The rest, in dollars."""


class Terms(NamedTuple):
    """How a month's cost becomes a charge."""

    markup_percent: Decimal
    currency: str = USD
    per_usd: Decimal | None = Decimal(1)

    def exact(self, cost: Decimal) -> Decimal:
        return cost * (100 + self.markup_percent) / 100 * (self.per_usd or ZERO)

    def rounded(self, cost: Decimal) -> Decimal:
        with localcontext(prec=EVERY_DIGIT):
            return self.exact(cost).quantize(smallest_unit(self.currency), ROUND_HALF_UP)

    def charges(self, costs: Sequence[Decimal]) -> list[Decimal]:
        """They add up to the charge for the costs' sum. Each is within a smallest unit of its exact share."""
        with localcontext(prec=EVERY_DIGIT):
            total = self.rounded(sum(costs, ZERO))
            return rounded_to_add_up(list(map(self.exact, costs)), total, smallest_unit(self.currency))


class OpenMonth:
    """What some tenants' open statements for one month are worked out from. Each part is read once, when needed."""

    def __init__(self, tenants: Sequence[Tenant], month: Period) -> None:
        self.tenants, self.month = tenants, month

    @cached_property
    def rates(self) -> dict[str, Rates]:
        return rates_by_currency({tenant.currency for tenant in self.tenants})

    @cached_property
    def all_shares(self) -> list[Share]:
        """Every tenant's shares of the fixed charges, in this month and the earlier ones."""
        return shares_of(date.min, self.month.first)

    @cached_property
    def shares(self) -> list[Share]:
        tenant_ids = {tenant.pk for tenant in self.tenants}
        return [share for share in self.all_shares if share.tenant_id in tenant_ids]

    @cached_property
    def closed(self) -> dict[int, dict[date, Terms]]:
        """By tenant, its closed months and the terms that closing froze."""
        statements = ClosedStatement.objects.filter(tenant__in=self.tenants, merged_from="")
        found: dict[int, dict[date, Terms]] = {tenant.pk: {} for tenant in self.tenants}
        for tenant_id, month, *terms in statements.values_list("tenant", "month", *Terms._fields):
            found[tenant_id][month] = Terms(*terms)
        return found

    @cached_property
    def charged(self) -> dict[TenantMonth, Charged]:
        is_own = Q(statement__currency=F("statement__tenant__currency"))
        totals = (
            Charge.objects.filter(statement__tenant__in=self.tenants)
            .values_list("statement__tenant", "month")
            .annotate(Sum("cost_usd"), Sum("charge_usd"), Max("markup_percent"))
            .annotate(own=Sum("charge", filter=is_own, default=ZERO))
            .annotate(other=Sum("charge_usd", filter=~is_own, default=ZERO))
        )
        return {(tenant_id, month): Charged(*sums) for tenant_id, month, *sums in totals}

    @cached_property
    def earlier_costs(self) -> dict[TenantMonth, Decimal]:
        totals = (
            DailyTotal.objects.filter(tenant__in=self.tenants, day__lt=self.month.first)
            .values_list("tenant", TruncMonth("day"))
            .annotate(Sum("cost_usd"))
        )
        costs = {(tenant_id, month): cost for tenant_id, month, cost in totals}
        for _, month, tenant_id, cost in self.shares:
            if month < self.month.first and cost:
                costs[tenant_id, month] = costs.get((tenant_id, month), ZERO) + cost
        return costs

    def adjusted_months(self, tenant: Tenant) -> list[date]:
        """The unbroken run of closed months just before this one, oldest first. Their adjustments land on this one."""
        month = self.month.first
        months: list[date] = []
        while (month := (month - ONE_DAY).replace(day=1)) in self.closed[tenant.pk]:
            months.insert(0, month)
        return months

    def charges(self) -> dict[int, list[Charge]]:
        """Each tenant's unsaved charges, by its id. The month must be open for all of the tenants.

        A charge whose month has no exchange rate has no `per_usd` and no `charge`.
        """
        charges = _lines(self.tenants, self.month)
        for share in self.shares:
            if share.month == self.month.first and share.tenant_id and share.cost_usd is not None:
                charges[share.tenant_id].append(_fixed_line(share))
        for tenant in self.tenants:
            terms = Terms(tenant.markup_percent, tenant.currency, self.rates[tenant.currency].on(self.month.first))
            _mark_up(charges[tenant.pk], terms)
            charges[tenant.pk] += self._changes(tenant)
            # Only a merged tenant's statement can have charged for an open month. Its calls are in the lines again.
            inherited = self.charged.get((tenant.pk, self.month.first), Charged())
            if inherited.cost or inherited.charge:
                charges[tenant.pk].append(_credit(self.month.first, inherited, terms))
        return charges

    def left_open(self) -> dict[date, set[int]]:
        """The earlier months whose open statements have something to charge, with the ids of their tenants.

        Months before the first that any of these tenants closed are left out, since nobody was charged in those days.
        """
        first_closed = min(chain.from_iterable(self.closed.values()), default=self.month.first)
        if first_closed >= self.month.first:
            return {}
        found: dict[date, set[int]] = defaultdict(set)
        for tenant_id, month in self.earlier_costs.keys() | self.charged.keys():
            charged, cost = self._charged_and_cost(tenant_id, month)
            due = month
            while due in self.closed[tenant_id]:
                due = Period.month_of(due).last + ONE_DAY
            if cost != charged and first_closed <= due < self.month.first:
                found[due].add(tenant_id)
        return found

    def _changes(self, tenant: Tenant) -> Iterator[Charge]:
        for month in self.adjusted_months(tenant):
            charged, cost = self._charged_and_cost(tenant.pk, month)
            terms = self.closed[tenant.pk][month]
            if terms.currency != tenant.currency:
                # The rate that closing froze is for another currency.
                terms = Terms(terms.markup_percent, tenant.currency, self.rates[tenant.currency].on(month))
            if cost != charged:
                yield _change(month, charged, cost, terms)

    def _charged_and_cost(self, tenant_id: int, month: date) -> tuple[Decimal, Decimal]:
        """An earlier month's cost as closed statements have it, and as it stands."""
        return self.charged.get((tenant_id, month), Charged()).cost, self.earlier_costs.get((tenant_id, month), ZERO)


def _lines(tenants: Sequence[Tenant], month: Period) -> dict[int, list[Charge]]:
    totals = (
        DailySpend.objects.filter(tenant__in=tenants, day__range=month.days)
        .values_list("tenant", "provider", "model")
        .annotate(Sum("calls"), Sum("unpriced_calls"), Sum("approximate_calls"), cost=Sum("cost_usd"))
        .order_by("-cost", "provider", "model")
    )
    lines: dict[int, list[Charge]] = {tenant.pk: [] for tenant in tenants}
    for tenant_id, provider, model, calls, unpriced, approximate, cost in totals:
        line = Charge(kind=Charge.Kind.LINE, month=month.first, provider=provider, model=model, cost_usd=cost)
        line.calls, line.unpriced_calls, line.approximate_calls = calls, unpriced, approximate
        lines[tenant_id].append(line)
    return lines


def _fixed_line(share: Share) -> Charge:
    provider, name = share.charge.provider, share.charge.name
    return Charge(kind=Charge.Kind.LINE, month=share.month, provider=provider, name=name, cost_usd=share.cost_usd)


def _mark_up(lines: list[Charge], terms: Terms) -> None:
    costs = [line.cost_usd for line in lines]
    in_dollars = charges_for(costs, terms.markup_percent)
    in_own = in_dollars if terms.currency == USD else terms.charges(costs)
    for line, dollars, own in zip(lines, in_dollars, in_own, strict=True):
        _set_charge(line, terms, dollars, own)


def _set_charge(charge: Any, terms: Terms, dollars: Decimal, own: Decimal) -> Charge:
    charge.markup_percent, charge.per_usd = terms.markup_percent, terms.per_usd
    charge.charge_usd, charge.charge = dollars, own if terms.per_usd else None
    return charge


def _change(month: date, before: Decimal, now: Decimal, terms: Terms) -> Charge:
    # A difference of rounded totals, so that many small changes cost what one large one would.
    dollars = charge_for(now, terms.markup_percent) - charge_for(before, terms.markup_percent)
    change = Charge(kind=Charge.Kind.CHANGED, month=month, cost_usd=now - before)
    return _set_charge(change, terms, dollars, terms.rounded(now) - terms.rounded(before))


def _credit(month: date, charged: Charged, terms: Terms) -> Charge:
    own = charged.in_own_currency + terms._replace(markup_percent=ZERO).rounded(charged.other_usd)
    credit = Charge(kind=Charge.Kind.MERGED, month=month, cost_usd=-charged.cost)
    return _set_charge(credit, terms._replace(markup_percent=charged.markup_percent), -charged.charge, -own)


CENT = Decimal("0.01")


def charge_for(cost: Decimal, markup_percent: Decimal) -> Decimal:
    """In dollars."""
    return Terms(markup_percent).rounded(cost)


def charges_for(costs: Sequence[Decimal], markup_percent: Decimal) -> list[Decimal]:
    """In dollars."""
    return Terms(markup_percent).charges(costs)
