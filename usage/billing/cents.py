"""Turning exact costs into charges in whole cents."""

from collections.abc import Sequence
from decimal import ROUND_FLOOR, ROUND_HALF_UP, Decimal

CENT = Decimal("0.01")


def charge_for(cost: Decimal, markup_percent: Decimal) -> Decimal:
    return _marked_up(cost, markup_percent).quantize(CENT, ROUND_HALF_UP)


def charges_for(costs: Sequence[Decimal], markup_percent: Decimal) -> list[Decimal]:
    """Charges that add up to the charge for the costs' sum. Each is within a cent of its exact share.

    All are rounded down, and the cents that are left go to those that lost the most.
    """
    shares = [_marked_up(cost, markup_percent) for cost in costs]
    charges = [share.quantize(CENT, ROUND_FLOOR) for share in shares]
    left = charge_for(sum(costs, Decimal(0)), markup_percent) - sum(charges)
    by_loss = sorted(range(len(costs)), key=lambda index: charges[index] - shares[index])
    for index in by_loss[: int(left / CENT)]:
        charges[index] += CENT
    return charges


def _marked_up(cost: Decimal, markup_percent: Decimal) -> Decimal:
    return cost * (100 + markup_percent) / 100
