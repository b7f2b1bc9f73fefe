"""Deciding requests against what is left in their budgets."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Literal

from usage.budgets import asks, replies
from usage.budgets.alerting import alert_on_refusal, alert_on_soft_limit
from usage.budgets.estimates import Estimate
from usage.budgets.in_force import Allowance, AllowanceIndex, Spender, allowances_for
from usage.budgets.replies import Refusal, Verdict
from usage.budgets.standings import Standing, key_of, measured
from usage.days import day_of
from usage.models import RefusedRequest

_Key = tuple[int, int | None, str]


class Room:
    """What is left in the budgets that one tenant's requests count in, as each is admitted."""

    def __init__(self, tenant: str, spenders: Collection[Spender], now: datetime) -> None:
        """`tenant` is the slug by which to speak of a tenant that does not exist yet."""
        self.allowances = [each._replace(tenant=each.tenant or tenant) for each in allowances_for(spenders, now)]
        index = AllowanceIndex(self.allowances)
        self._under = {spender: index.of(spender) for spender in spenders}
        self._now = now
        self._standings: dict[_Key, Standing] = {}
        self._soft: dict[_Key, Standing] = {}
        self._refused: dict[_Key, tuple[Standing, Estimate]] = {}
        self._admitted: dict[_Key, tuple[Allowance, str]] = {}

    @property
    def shared_hard_limits(self) -> set[_Key]:
        """The limits for which other tenants' requests compete too."""
        pooled = [(each, name) for each, name in self._all_named() if each.budget.is_pooled]
        return {key_of(each, name) for each, name in pooled if each.budget.hard_limit is not None}

    def measure(self, now: datetime) -> None:
        self._now = now
        self._standings = {standing.key: standing for standing in measured(self._all_named(), now)}

    def decide(self, spender: Spender, estimate: Estimate) -> Verdict | Refusal:
        """Refuse a request, or take its estimate from the room."""
        standings = [self._standings[key_of(*named)] for named in self._under[spender]]
        for standing in standings:
            if estimate.unpriced_model and standing.budget.refuse_unpriced:
                return replies.refusal_for_no_price(standing, estimate)
        if full := [standing for standing in standings if not _fits(standing, estimate)]:
            return self._refuse(full, estimate)
        self._admitted |= {key_of(*named): named for named in self._under[spender]}
        states = [self._take_room(standing, estimate) for standing in standings]
        of_rates = dict.fromkeys(standing.rate_warning for standing in standings if standing.rate_warning)
        return Verdict("soft" if "soft" in states else "ok", [*self._warnings(spender, estimate), *of_rates])

    def warnings_of_other_units(self, spender: Spender, estimate: Estimate) -> list[str]:
        budgets = [allowance.budget for allowance, _ in self._under[spender]]
        return [replies.warning_of_other_unit(each, estimate) for each in budgets if estimate.in_unit_of(each) is None]

    def note_asks_and_refusals(self, tenant_id: int) -> None:
        asks.note_asks([allowance for allowance, _ in self._all_named()], self._now)
        refusals = []
        for standing, estimate in self._refused.values():
            amount, budget = standing.amount_of(estimate), standing.budget
            refusals.append(
                RefusedRequest(
                    budget=budget, tenant_id=tenant_id, name=standing.name, amount=amount, refused_at=self._now
                )
            )
        asks.note_refusals(refusals)

    def note_admissions(self) -> None:
        asks.note_admissions(named for key, named in self._admitted.items() if key not in self._refused)

    def alert_on_soft_limits(self) -> None:
        for standing in self._soft.values():
            alert_on_soft_limit(standing)

    def alert_on_refusals(self) -> None:
        for standing, estimate in self._refused.values():
            alert_on_refusal(standing, estimate)

    def _all_named(self) -> list[tuple[Allowance, str]]:
        return [named for under in self._under.values() for named in under]

    def _refuse(self, full: Sequence[Standing], estimate: Estimate) -> Refusal:
        for standing in full:
            self._refused[standing.key] = standing, estimate
        # Waiting for any earlier reset would not help the caller.
        last = max(full, key=lambda standing: (standing.budget.span(day_of(self._now))[1], standing.share))
        return replies.refusal_for_no_room(last, estimate)

    def _take_room(self, standing: Standing, estimate: Estimate) -> Literal["ok", "soft"]:
        amount = standing.amount_of(estimate) or 0
        standing = self._standings[standing.key] = replace(standing, held=standing.held + amount)
        if standing.soft_limit is None or standing.used + standing.held < standing.soft_limit:
            return "ok"
        self._soft.setdefault(standing.key, standing)
        return "soft"

    def _warnings(self, spender: Spender, estimate: Estimate) -> list[str]:
        """Say which budgets the call may count in, though the request named too little to tell."""
        warnings = [estimate.warning] if estimate.warning else []
        applied = {allowance.budget.pk for allowance, _ in self._under[spender]}
        levels = {level for level, _ in spender.labels}
        for allowance in self.allowances:
            budget = allowance.budget
            # Every call has a provider and a model.
            is_unknown = budget.level in ("provider", "model") and budget.level not in levels
            if budget.pk not in applied and (budget.is_for_each or is_unknown):
                warnings.append(replies.warning_of_no_name(budget))
        return warnings


def _fits(standing: Standing, estimate: Estimate) -> bool:
    if estimate.is_free and standing.budget.currency:
        return True
    return standing.has_room_for(standing.amount_of(estimate))
