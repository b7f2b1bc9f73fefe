"""Each tenant's share of each month's fixed charges. Nothing is stored, so a late call or a merge moves the shares."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from django.db.models import F, Sum

from usage.access import Reach, Whose
from usage.billing.fixed_charges import in_force, months_of
from usage.currencies import Rates, in_parts, rates_by_currency, smallest_unit
from usage.errors import shown
from usage.models import FixedCharge, MonthlySpend
from usage.period import ONE_DAY, Period, today
from usage.values import PICODOLLAR

ListCosts = Mapping[int, Decimal]
"""By tenant, what one provider's calls of one month cost before discounts."""


class Share(NamedTuple):
    charge: FixedCharge
    month: date
    tenant_id: int | None
    """None for the whole of a charge, in a month with nothing to split it by."""
    cost_usd: Decimal | None
    """None with no exchange rate."""


def shares_of(first: date, last: date, whose: Whose = None, *, expected: bool = False) -> list[Share]:
    """The shares of the months that begin on these days.

    With `expected`, a month that is still to have its usage is split as this month is, or else as the last was.
    """
    charges = list(in_force(first, last).order_by("name", "id"))
    rates = rates_by_currency({charge.currency for charge in charges})
    this_month = today().replace(day=1)
    recent = [this_month, Period.around(this_month - ONE_DAY, "month").first] if expected else []
    providers = {charge.provider for charge in charges if charge.tenant_id is None}
    earliest = min([charge.from_month for charge in charges], default=first)
    list_costs = _list_costs(providers, min([max(first, earliest), *recent]), last)
    reach, shares = Reach.of(whose), []
    for charge in charges:
        for month in months_of(charge, first, last):
            like = [month, *recent] if month >= this_month else [month]
            weights = next(filter(None, (list_costs.get((each, charge.provider)) for each in like)), None)
            parts = _parts(charge, weights or {})
            costs = _in_dollars(list(parts.values()), rates[charge.currency].on(month))
            whole = zip(parts, costs, strict=True)
            shares += [Share(charge, month, tenant_id, cost) for tenant_id, cost in whole if tenant_id in reach]
    return shares


def left_out_warning(currency: str, month: date) -> str:
    return f"{Rates(currency).lacking(month)} The fixed charges in it are left out."


def unsplit_warnings(shares: Sequence[Share]) -> list[str]:
    """Name the charges that are on no statement, in the months that have begun."""
    months = defaultdict(list)
    for share in shares:
        if share.tenant_id is None and share.month <= today():
            months[share.charge].append(f"{share.month:%Y-%m}")
    return [
        f"The fixed charge {shown(charge.name)} is on no statement for {', '.join(names)}: there is no usage of "
        f"{charge.provider} to split it by. It is charged once there is, or once it has a tenant."
        for charge, names in months.items()
    ]


def _list_costs(providers: set[str], first: date, last: date) -> dict[tuple[date, str], ListCosts]:
    spend = (
        MonthlySpend.objects.filter(provider__in=providers, month__range=(first, last))
        .values_list("month", "provider", "tenant")
        .annotate(list_cost=Sum(F("cost_usd") + F("discount_usd")))
        .filter(list_cost__gt=0)
        .order_by("tenant")
    )
    found: dict[tuple[date, str], dict[int, Decimal]] = defaultdict(dict)
    for month, provider, tenant_id, list_cost in spend:
        found[month, provider][tenant_id] = list_cost
    return dict(found)


def _parts(charge: FixedCharge, list_costs: ListCosts) -> dict[int | None, Decimal]:
    """In whole cents of the charge's own currency, so that what the tenants pay adds up too."""
    if charge.tenant_id or not list_costs:
        return {charge.tenant_id: charge.amount}
    unit = smallest_unit(charge.currency)
    parts = in_parts(charge.amount, list(list_costs.values()), PICODOLLAR if charge.amount % unit else unit)
    return {tenant_id: part for tenant_id, part in zip(list_costs, parts, strict=True) if part}


def _in_dollars(parts: Sequence[Decimal], per_usd: Decimal | None) -> Sequence[Decimal | None]:
    if per_usd is None:
        return [None] * len(parts)
    if per_usd == 1:
        return parts
    return in_parts((sum(parts) / per_usd).quantize(PICODOLLAR), parts, PICODOLLAR)
