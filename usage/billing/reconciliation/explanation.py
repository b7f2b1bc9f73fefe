"""How much of the difference between billed and tracked we can account for, and what to do about each part.

Each rule in turn claims a part of the rows' differences, so no amount is explained twice.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from statistics import median_low
from typing import NamedTuple

from django.db.models import Min
from msgspec import UNSET, UnsetType

from usage.billing.bills.exports import ANTHROPIC, CREDIT, FIXED
from usage.billing.reconciliation.comparisons import ALL_MODELS, OTHER_MODELS, TOLERANCE, Amounts, Comparison, total_of
from usage.billing.reconciliation.fixed import FixedCosts, MonthsKind
from usage.formatting import dollars
from usage.links import link
from usage.metering.cost import ZERO
from usage.models import DailySpend
from usage.period import Period
from usage.replies import Reply
from usage.values import PICODOLLAR

FEWEST_ROWS = 3
FEWEST_INVOICES = 2
_LEEWAY = Decimal("0.005")
_COARSEST_ROUNDING = Decimal("0.02")


class SteadyRatio(NamedTuple):
    ratio: Decimal
    rows: list[Comparison]
    """The rows that the ratio holds for: from the first that shows it to the last."""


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
    is_certain = row.settled and not (row.unpriced or row.approximate or row.pending)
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


UNEXPLAINED = "unexplained"


class Cause(Reply):
    kind: str
    """fixedCharge, unseenModel, beforeTracking, discount, steadyRatio, unpriced, approximate, notSettled, notBilled
    or unexplained."""
    provider: str
    model: str | None
    amount_usd: Decimal
    """This cause's part of the difference: positive where more was billed than tracked."""
    finding: str
    advice: str
    link: str | UnsetType = UNSET
    """For a discount, the admin's page that reprices those days."""


class GapExplanation(Reply):
    explained_usd: Decimal = ZERO
    unexplained_usd: Decimal = ZERO
    """The rest of the difference, including amounts too small to count as a gap."""
    causes: list[Cause] = []


def explain(rows: Sequence[Comparison], fixed: FixedCosts | None = None) -> GapExplanation:
    if not any(row.is_gap for row in rows):
        return GapExplanation(unexplained_usd=total_of(rows).difference)
    first_call = DailySpend.objects.aggregate(day=Min("day"))["day"]
    by_provider = defaultdict(list)
    for row in rows:
        by_provider[row.provider].append(row)
    causes, entered = [], (fixed or FixedCosts(_span(rows), list(by_provider))).not_shown_apart()
    for provider, its_rows in by_provider.items():
        causes += _Audit(provider, its_rows, first_call, entered).causes()
    causes.sort(key=lambda cause: -abs(cause.amount_usd))
    explained = sum((cause.amount_usd for cause in causes if cause.kind != UNEXPLAINED), ZERO)
    return GapExplanation(explained, total_of(rows).difference - explained, causes)


class _Audit:
    """One provider's rows, and what is left of each one's difference."""

    def __init__(
        self, provider: str, rows: list[Comparison], first_call: date | None, entered: dict[MonthsKind, Decimal]
    ) -> None:
        self.provider, self.rows, self.first_call, self.entered = provider, rows, first_call, entered
        self.left = {id(row): row.difference for row in rows}
        self.by_model: dict[str, list[Comparison]] = defaultdict(list)
        for row in rows:
            self.by_model[row.name.key].append(row)

    def causes(self) -> list[Cause]:
        found = [
            self._fixed_charges(),
            *self._unseen_models(),
            self._before_tracking(),
            self._pending_discounts(),
            *self._steady_ratios(),
            *self._doubtful_calls(),
            self._not_settled(),
            *self._not_billed(),
            *self._rest(),
        ]
        for cause in found:
            if self._may_be_priority_tier(cause):
                cause.advice += " Anthropic's cost report also leaves out Priority Tier calls."
        return [cause for cause in found if cause.amount_usd]

    def _may_be_priority_tier(self, cause: Cause) -> bool:
        """The daily totals do not say which tier served a call."""
        if self.provider != ANTHROPIC or all(row.is_invoice for row in self.rows):
            return False
        return cause.amount_usd < 0 and cause.kind in ("approximate", "notBilled", UNEXPLAINED)

    def _claim(self, rows: Sequence[Comparison], part: Callable[[Comparison, Decimal], Decimal]) -> Decimal:
        """Subtract `part(row, gap)` from each row that still has a gap, and return the total."""
        total = ZERO
        for row in rows:
            if row.exceeds_tolerance(self.left[id(row)]):
                amount = part(row, self.left[id(row)]).quantize(PICODOLLAR)
                self.left[id(row)] -= amount
                total += amount
        return total

    def _fixed_charges(self) -> Cause:
        """An invoice has had them taken off already, and a model's own line does not hold them."""
        rows = [row for row in self.rows if not row.is_invoice and (row.name is ALL_MODELS or not row.name.in_book)]
        finding = f"The fixed charges entered for {self.provider} may be in lines of its bill that name no model."
        advice = "They are on the statements, so there is nothing to correct."
        return Cause("fixedCharge", self.provider, None, self._claim(rows, self._take_entered), finding, advice)

    def _take_entered(self, row: Comparison, left: Decimal) -> Decimal:
        key = (row.day.replace(day=1), self.provider, FIXED if left > 0 else CREDIT)
        taken = _up_to(left, self.entered.get(key, ZERO))
        self.entered[key] = self.entered.get(key, ZERO) - taken
        return taken

    def _pending_discounts(self) -> Cause:
        rows = [row for row in self.rows if row.pending]
        amount = self._claim(rows, lambda row, left: _up_to(left, row.pending))
        what = "surcharge" if amount > 0 else "discount"
        finding = (
            f"A {what} has been entered for {self.provider}, but the tracked calls have not been repriced with it."
        )
        advice = "Reprice those days. A cost that the provider itself reported stays as it is."
        days = _span(rows or self.rows)
        page = link("reprice", **{"from": days.first, "to": days.last})
        return Cause("discount", self.provider, None, amount, finding, advice, page)

    def _unseen_models(self) -> Iterator[Cause]:
        for rows in self.by_model.values():
            name = rows[0].name
            if not name.key or any(row.calls or row.tracked for row in rows):
                continue
            finding = f"{self.provider} billed for {name.shown}, which no tracked call on these days used."
            advice = "Find the app, script or playground that uses it, and have it report its calls."
            if name is OTHER_MODELS:
                finding = (
                    f"{self.provider} billed for lines that name no one model, and no tracked call is left for them."
                )
                advice = "Map each line to its model. If that has no calls, find the app that uses it."
            elif not name.in_book:
                advice = "If it is a fee or a credit, enter a fixed charge. If it is a model you track, add an alias."
            yield Cause("unseenModel", self.provider, name.shown or None, self._claim(rows, _all), finding, advice)

    def _before_tracking(self) -> Cause:
        rows = [row for row in self.rows if self.first_call is None or _last_day(row) < self.first_call]
        finding = f"{self.provider} billed for days before the ledger's first call."
        advice = "Import the calls of those days, or compare later days only."
        return Cause("beforeTracking", self.provider, None, self._claim(rows, _all), finding, advice)

    def _steady_ratios(self) -> Iterator[Cause]:
        common = steady_ratio(self.rows, least_share=0.9)
        if common and len({row.name.key for row in common.rows}) > 1:
            yield self._ratio_cause(common, None)
            return
        for rows in self.by_model.values():
            if steady := steady_ratio(rows, least_share=0.6):
                yield self._ratio_cause(steady, rows[0].name.shown or None)

    def _ratio_cause(self, steady: SteadyRatio, model: str | None) -> Cause:
        amount = self._claim(steady.rows, lambda row, left: row.tracked * (steady.ratio - 1))
        size = f"{round(abs(steady.ratio - 1) * 100, 1).normalize():f}%"
        subject = f"{self.provider} {model or ''}".strip()
        days = "From {} to {}".format(*_span(steady.rows).days)
        if steady.ratio < 1:
            finding = f"{days}, {subject} billed a steady {size} less than was tracked, which looks like a discount."
            advice = "If you have such a discount, enter it under Discounts, or raise the one there. Then reprice."
        else:
            finding = f"{days}, {subject} billed a steady {size} more than was tracked."
            advice = "Check its price, and for a tax or a surcharge add a negative discount. Then reprice those days."
        return Cause("steadyRatio", self.provider, model, amount, finding, advice)

    def _doubtful_calls(self) -> Iterator[Cause]:
        for rows in self.by_model.values():
            model, total = rows[0].name.shown or None, total_of(rows)
            subject = model or self.provider
            amount = self._claim(rows, lambda row, left: _could_cost(row, row.unpriced, max(left, ZERO)))
            finding = f"Unpriced calls to {subject} ({total.unpriced:,}) could account for about {dollars(amount)}."
            yield Cause("unpriced", self.provider, model, amount, finding, "Price them under Unpriced calls.")
            amount = self._claim(rows, lambda row, left: _could_cost(row, row.approximate, left))
            finding = (
                f"Calls to {subject} with an approximate cost ({total.approximate:,}) "
                f"could account for about {dollars(abs(amount))}."
            )
            advice = "Unpriced calls shows what they lack. Add those rates, and reprice."
            yield Cause("approximate", self.provider, model, amount, finding, advice)

    def _not_settled(self) -> Cause:
        amount = self._claim([row for row in self.rows if not row.settled], _shortfall)
        finding = f"{self.provider}'s figures for the latest days were read before they were complete."
        return Cause("notSettled", self.provider, None, amount, finding, "Sync or export them again tomorrow.")

    def _not_billed(self) -> Iterator[Cause]:
        for rows in self.by_model.values():
            model = rows[0].name.shown
            if model and not any(row.billed for row in rows):
                finding = f"Calls to {model} were tracked, but {self.provider}'s bill does not have it."
                advice = "If they ran on another account, add its bill. If the bill names it otherwise, add an alias."
                yield Cause("notBilled", self.provider, model, self._claim(rows, _all), finding, advice)

    def _rest(self) -> Iterator[Cause]:
        less = self._claim(self.rows, _shortfall)
        finding = f"{self.provider} billed less than was tracked, for no reason that the ledger shows."
        advice = "Look for a credit, calls on another account, or calls that were reported twice."
        yield Cause(UNEXPLAINED, self.provider, None, less, finding, advice)
        more = self._claim(self.rows, _all)
        finding = f"{self.provider} billed more than was tracked, for no reason that the ledger shows."
        advice = "Look for an app, script or playground that uses the account and reports no calls."
        yield Cause(UNEXPLAINED, self.provider, None, more, finding, advice)


def _all(row: Comparison, left: Decimal) -> Decimal:
    return left


def _shortfall(row: Comparison, left: Decimal) -> Decimal:
    return min(left, ZERO)


def _up_to(left: Decimal, most: Decimal) -> Decimal:
    """The part of a gap that an amount of the same sign covers."""
    return min(left, most, key=abs) if left * most > 0 else ZERO


def _span(rows: Sequence[Comparison]) -> Period:
    return Period(min(row.day for row in rows), max(map(_last_day, rows)))


def _could_cost(row: Comparison, doubtful: int, left: Decimal) -> Decimal:
    """One doubtful call among many cannot excuse a large gap, so each is allowed an average call's cost."""
    if not doubtful:
        return ZERO
    if row.unpriced == row.calls or doubtful == row.calls:
        return left
    most = abs(row.tracked) * doubtful / (row.calls - row.unpriced)
    return min(abs(left), most).copy_sign(left)


def _last_day(row: Comparison) -> date:
    return Period.month_of(row.day).last if row.is_invoice else row.last_day or row.day
