"""The charges on an open statement: its month's costs, and adjustments for closed months, in whole cents.

Nothing records a change to a closed month as it happens. An adjustment is the ledger's cost for that month less what
closed statements charged for it, so every kind of change is caught, and none can be charged twice.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from decimal import ROUND_FLOOR, ROUND_HALF_UP, Decimal
from typing import NamedTuple

from django.db.models import Max, Sum
from django.db.models.functions import TruncMonth

from usage.metering.cost import ZERO
from usage.models import Charge, ClosedStatement, DailySpend, DailyTotal, Tenant
from usage.period import ONE_DAY, Period

TenantMonth = tuple[int, date]


class Charged(NamedTuple):
    """What all closed statements together charged for one month's calls."""

    cost: Decimal = ZERO
    charge: Decimal = ZERO
    markup_percent: Decimal = ZERO


def open_charges(tenants: Sequence[Tenant], month: Period) -> dict[int, list[Charge]]:
    """Each tenant's unsaved charges, by its id. The month must be open for all of the tenants."""
    charges = _lines(tenants, month)
    for tenant_id, adjustment in _adjustments(tenants, month):
        charges[tenant_id].append(adjustment)
    return charges


def left_open(tenants: Sequence[Tenant], before: Period) -> dict[date, set[int]]:
    """The earlier months whose open statements have something to charge, with the ids of those statements' tenants.

    Months before the first that any of these tenants closed are left out, since nobody was charged in those days.
    """
    closed = _closed_markups(tenants)
    first_closed = min((min(months) for months in closed.values()), default=before.first)
    if first_closed >= before.first:
        return {}
    costs, charged = _monthly_costs(tenants, before), _charged(tenants)
    found: dict[date, set[int]] = defaultdict(set)
    for tenant_id, month in costs.keys() | charged.keys():
        if costs.get((tenant_id, month), ZERO) == charged[tenant_id, month].cost:
            continue
        due = month
        while due in closed[tenant_id]:
            due = Period.month_of(due).last + ONE_DAY
        if first_closed <= due < before.first:
            found[due].add(tenant_id)
    return found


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
    for tenant in tenants:
        _mark_up(lines[tenant.pk], tenant.markup_percent)
    return lines


def _mark_up(lines: list[Charge], markup_percent: Decimal) -> None:
    amounts = charges_for([line.cost_usd for line in lines], markup_percent)
    for line, amount in zip(lines, amounts, strict=True):
        line.markup_percent, line.charge_usd = markup_percent, amount


def _adjustments(tenants: Sequence[Tenant], month: Period) -> Iterator[tuple[int, Charge]]:
    markups = _closed_markups(tenants)
    charged = _charged(tenants)
    costs = _monthly_costs(tenants, month) if markups else {}
    for tenant in tenants:
        for closed in _closed_just_before(month.first, markups[tenant.pk]):
            cost, before = costs.get((tenant.pk, closed), ZERO), charged[tenant.pk, closed]
            if cost != before.cost:
                yield tenant.pk, _change(closed, before.cost, cost, markups[tenant.pk][closed])
        # Only a merged tenant's statement can have charged for an open month. Its calls are in the lines again.
        inherited = charged[tenant.pk, month.first]
        if inherited.cost or inherited.charge:
            yield tenant.pk, _credit(month.first, inherited)


def _change(month: date, before: Decimal, now: Decimal, markup_percent: Decimal) -> Charge:
    # A difference of rounded totals, so that many small changes cost what one large one would.
    amount = charge_for(now, markup_percent) - charge_for(before, markup_percent)
    return Charge(
        kind=Charge.Kind.CHANGED, month=month, cost_usd=now - before, markup_percent=markup_percent, charge_usd=amount
    )


def _credit(month: date, charged: Charged) -> Charge:
    return Charge(
        kind=Charge.Kind.MERGED,
        month=month,
        cost_usd=-charged.cost,
        markup_percent=charged.markup_percent,
        charge_usd=-charged.charge,
    )


def _closed_just_before(month: date, closed: dict[date, Decimal]) -> list[date]:
    """The unbroken run of closed months just before this one, oldest first. Their adjustments land on this one."""
    months: list[date] = []
    while (month := (month - ONE_DAY).replace(day=1)) in closed:
        months.insert(0, month)
    return months


def _closed_markups(tenants: Sequence[Tenant]) -> dict[int, dict[date, Decimal]]:
    statements = ClosedStatement.objects.filter(tenant__in=tenants, merged_from="")
    markups: dict[int, dict[date, Decimal]] = defaultdict(dict)
    for tenant_id, month, markup_percent in statements.values_list("tenant", "month", "markup_percent"):
        markups[tenant_id][month] = markup_percent
    return markups


def _charged(tenants: Sequence[Tenant]) -> dict[TenantMonth, Charged]:
    totals = (
        Charge.objects.filter(statement__tenant__in=tenants)
        .values_list("statement__tenant", "month")
        .annotate(Sum("cost_usd"), Sum("charge_usd"), Max("markup_percent"))
    )
    return defaultdict(Charged, {(tenant_id, month): Charged(*sums) for tenant_id, month, *sums in totals})


def _monthly_costs(tenants: Sequence[Tenant], before: Period) -> dict[TenantMonth, Decimal]:
    totals = (
        DailyTotal.objects.filter(tenant__in=tenants, day__lt=before.first)
        .values_list("tenant", TruncMonth("day"))
        .annotate(Sum("cost_usd"))
    )
    return {(tenant_id, month): cost for tenant_id, month, cost in totals}


CENT = Decimal("0.01")


def charge_for(cost: Decimal, markup_percent: Decimal) -> Decimal:
    return _marked_up(cost, markup_percent).quantize(CENT, ROUND_HALF_UP)


def charges_for(costs: Sequence[Decimal], markup_percent: Decimal) -> list[Decimal]:
    """Charges that add up to the charge for the costs' sum. Each is within a cent of its exact share."""
    total = charge_for(sum(costs, Decimal(0)), markup_percent)
    return _rounded_to_add_up([_marked_up(cost, markup_percent) for cost in costs], total)


def shared_out(charge: Decimal, weights: Sequence[Decimal]) -> list[Decimal]:
    """A charge in parts that follow the weights, and add up to it."""
    whole = sum(weights) or 1
    return _rounded_to_add_up([charge * weight / whole for weight in weights], charge)


def _rounded_to_add_up(shares: Sequence[Decimal], total: Decimal) -> list[Decimal]:
    """All are rounded down, and the cents that are left go to those that lost the most."""
    charges = [share.quantize(CENT, ROUND_FLOOR) for share in shares]
    by_loss = sorted(range(len(shares)), key=lambda index: charges[index] - shares[index])
    for index in by_loss[: int((total - sum(charges)) / CENT)]:
        charges[index] += CENT
    return charges


def _marked_up(cost: Decimal, markup_percent: Decimal) -> Decimal:
    return cost * (100 + markup_percent) / 100
