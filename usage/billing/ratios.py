"""Finding a steady ratio of billed to tracked, which is what a discount or a wrong price looks like."""

from collections.abc import Sequence
from decimal import Decimal
from statistics import median_low
from typing import NamedTuple

from usage.billing.comparisons import TOLERANCE, Amounts, Comparison, total_of

FEWEST_ROWS = 3
FEWEST_INVOICES = 2
_LEEWAY = Decimal("0.005")
_COARSEST_ROUNDING = Decimal("0.02")


class SteadyRatio(NamedTuple):
    ratio: Decimal
    rows: list[Comparison]
    """Those that it holds for: from the first that shows it to the last."""


def steady_ratio(rows: Sequence[Comparison], least_share: float) -> SteadyRatio | None:
    """The ratio that the gaps have in common, if at least that share of the rows in its time show it."""
    telling = [row for row in rows if _is_telling(row)]
    gaps = [row for row in telling if row.is_gap]
    if not gaps:
        return None
    guess = median_low(row.billed / row.tracked for row in gaps)
    showing = [row for row in gaps if _shows(row, guess)]
    if len(showing) < (FEWEST_INVOICES if all(row.is_invoice for row in showing) else FEWEST_ROWS):
        return None
    ratio = _likeliest_ratio(total_of(showing))
    # A row that is too small or too doubtful to prove the ratio can still show how long it lasted.
    days = [row.day for row in showing] + [row.day for row in rows if row.is_gap and _shows(row, ratio)]
    first, last = min(days), max(days)
    rivals = [row for row in telling if row.is_gap or first <= row.day <= last]
    if len(showing) < least_share * len(rivals) or abs(ratio - 1) <= TOLERANCE:
        return None
    return SteadyRatio(ratio, [row for row in rows if row.tracked and row.billed and first <= row.day <= last])


def _is_telling(row: Comparison) -> bool:
    is_certain = row.settled and not row.unpriced and not row.approximate
    return is_certain and row.tracked > 0 and row.rounding < row.billed * _COARSEST_ROUNDING


def _shows(row: Comparison, ratio: Decimal) -> bool:
    # Near 1 the leeway shrinks, or any scatter of small gaps would pass for a small discount.
    leeway = min(_LEEWAY, abs(ratio - 1) / 10)
    return abs(row.billed - row.tracked * ratio) <= row.tracked * leeway + row.rounding


def _likeliest_ratio(total: Amounts) -> Decimal:
    """A whole percentage, if the bill's rounding allows one."""
    ratio = total.billed / total.tracked
    whole = round(ratio, 2)
    return whole if abs(total.billed - total.tracked * whole) <= total.rounding else ratio
