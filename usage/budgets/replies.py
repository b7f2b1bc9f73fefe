"""The replies to a reservation and to a check."""

from datetime import datetime
from decimal import Decimal
from typing import Literal, NamedTuple
from uuid import UUID

from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from usage.budgets.estimates import Estimate
from usage.budgets.labels import LABELS, WithLabel, show_label
from usage.budgets.standings import Standing, words_for_reset
from usage.errors import shown
from usage.models import Budget
from usage.replies import Reply


class Admission(Reply):
    id: UUID
    state: Literal["ok", "soft"]
    expires_at: datetime
    estimated_cost_usd: Decimal | None
    estimated_tokens: int | None
    warnings: list[str]


class Verdict(NamedTuple):
    """A request fits, whether or not room is then held for it."""

    state: Literal["ok", "soft"]
    warnings: list[str]


class Refusal(WithLabel):
    """It has the label of the budget that refused, such as `userId`. `hardLimit` includes top-ups.

    Of a budget that tenants share, a key that is bound to a tenant gets null for every figure.
    """

    detail: str
    reason: Literal["hardLimit", "unpricedModel"]
    budget_id: int
    period: str
    unit: str
    used: Decimal | None
    held: Decimal | None
    hard_limit: Decimal | None
    resets_at: datetime | None
    user_id: str | UnsetType = UNSET
    skill_id: str | UnsetType = UNSET
    shared: bool | UnsetType = UNSET
    cost_center: str | UnsetType = UNSET

    def in_words(self) -> str:
        return f"{self.detail} {words_for_reset(self.resets_at)}"

    def for_one_tenant(self) -> "Refusal":
        """What other tenants spend, and so what is left for this one, is not for one tenant to know."""
        if not (self.shared or self.cost_center):
            return self
        has_figures = self.reason == "hardLimit" and self.used is not None
        detail = f"{self.detail.rpartition(': ')[0]}." if has_figures else self.detail
        return replace(self, detail=detail, used=None, held=None, hard_limit=None)


def refusal_for_no_price(standing: Standing, estimate: Estimate) -> Refusal:
    return _refusal(standing, "unpricedModel", f"refuses {shown(estimate.unpriced_model)}, which has no price.")


def refusal_for_no_room(standing: Standing, estimate: Estimate) -> Refusal:
    if standing.per_usd is None:
        refusal = _refusal(standing, "hardLimit", f"cannot be measured, and so admits nothing. {standing.rate_warning}")
        return replace(refusal, used=None, held=None)
    exactly, amount = standing.budget.exactly, standing.amount_of(estimate)
    wanted = "left" if amount is None else f"for {exactly(amount)}"
    figures = f"{exactly(standing.used)} used and {exactly(standing.held)} held, of {exactly(standing.hard_limit or 0)}"
    return _refusal(standing, "hardLimit", f"has no room {wanted}: {figures}.")


def _refusal(standing: Standing, reason: Literal["hardLimit", "unpricedModel"], words: str) -> Refusal:
    budget = standing.budget
    refusal = Refusal(
        detail=f"The {budget.title} of {standing.who} {words}",
        reason=reason,
        budget_id=budget.id,
        period=budget.period,
        unit=budget.unit,
        used=standing.used,
        held=standing.held,
        hard_limit=standing.hard_limit,
        resets_at=standing.resets_at,
        shared=budget.shared or UNSET,
        cost_center=budget.cost_center or UNSET,
    )
    show_label(refusal, budget, standing.name)
    return refusal


def warning_of_other_unit(budget: Budget, estimate: Estimate) -> str:
    unit = "tokens"
    if budget.currency:
        cause = f" ({shown(estimate.unpriced_model)} has no price)" if estimate.unpriced_model else ""
        unit = budget.currency + cause
    return (
        f"The estimate cannot be put in {unit}, so it holds nothing of the {budget.title}. "
        "It was admitted because that budget has room left."
    )


def warning_of_no_name(budget: Budget) -> str:
    missing = f"tag {budget.name.partition('=')[0]}" if budget.level == "tag" else LABELS[budget.level].field
    return f"It has no {missing}, so the {budget.title} for {budget.covers} was not applied."
