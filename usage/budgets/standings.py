"""Where a budget stands, worked out on every reading from the totals and the live reservations."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal

from django.utils import timezone

from usage.budgets.asks import LATELY
from usage.budgets.estimates import Estimate
from usage.budgets.in_force import Allowance, AllowanceIndex, Spender, allowances_of
from usage.budgets.spend import Account, Amounts, amounts_of
from usage.days import day_of, zone_name
from usage.models import Budget, RefusedRequest
from usage.models.budgets import who_is
from usage.period import midnight


@dataclass(frozen=True)
class Standing:
    """One limit of a budget at one moment: a tenant's or a shared one, for one name or all. Amounts are in its unit."""

    budget: Budget
    tenant_id: int | None
    """None where several tenants share the limit."""
    tenant: str
    """The tenant's slug, if there is one tenant."""
    used: Decimal
    held: Decimal
    unpriced_calls: int
    at: datetime
    name: str = ""
    """The user, model or other name that was measured."""
    top_up: Decimal = Decimal(0)
    enforced: bool = False
    """Whether its calls lately asked first. Only `usage.budgets.overview` fills in this and `refusals`."""
    refusals: tuple[RefusedRequest, ...] = ()
    per_usd: Decimal | None = Decimal(1)
    """None if the budget's currency has no rate. Nothing is then known of its use, and a hard limit has no room."""
    rate_warning: str = ""

    @property
    def key(self) -> tuple[int, int | None, str]:
        return self.budget.pk, self.tenant_id, self.name

    @property
    def owner(self) -> str:
        return self.budget.pool if self.budget.is_pooled else self.tenant

    @property
    def who(self) -> str:
        return who_is(self.budget.level, self.name, self.owner)

    @property
    def is_measured(self) -> bool:
        """False for a budget for each name, until one name has been chosen."""
        return bool(self.name) or not self.budget.is_for_each

    @property
    def is_unused(self) -> bool:
        return not (self.used or self.held or self.unpriced_calls)

    @property
    def began_at(self) -> datetime:
        return midnight(self.budget.span(day_of(self.at))[0])

    @property
    def resets_at(self) -> datetime | None:
        return resets_at(self.budget, day_of(self.at))

    @property
    def soft_limit(self) -> Decimal | None:
        return self._topped_up(self.budget.soft_limit)

    @property
    def hard_limit(self) -> Decimal | None:
        return self._topped_up(self.budget.hard_limit)

    @property
    def limit(self) -> Decimal | None:
        return self._topped_up(self.budget.limit)

    def _topped_up(self, limit: Decimal | None) -> Decimal | None:
        return None if limit is None else limit + self.top_up

    def was_asked_by(self, asked: Mapping[int, Collection[int]]) -> bool:
        """`asked` has the tenants that asked each budget."""
        tenant_ids = asked.get(self.budget.pk, ())
        return self.tenant_id in tenant_ids if self.tenant_id else bool(tenant_ids)

    def amount_of(self, estimate: Estimate) -> Decimal | int | None:
        """An estimate in the budget's unit, or None if it cannot be put in that."""
        amount = estimate.in_unit_of(self.budget)
        return None if amount is None or self.per_usd is None else amount * self.per_usd

    def has_room_for(self, amount: Decimal | int | None) -> bool:
        """An unknown amount fits while there is any room."""
        if self.hard_limit is None:
            return True
        if self.per_usd is None:
            return False
        room = self.hard_limit - self.used - self.held
        return room > 0 if amount is None else amount <= room

    @property
    def refusal(self) -> RefusedRequest | None:
        """A recent request that was refused and would be again, with none admitted since."""
        for refusal in self.refusals:
            is_current = not refusal.admitted_since and refusal.refused_at > self.at - LATELY
            if is_current and not self.has_room_for(refusal.amount):
                return refusal
        return None

    @property
    def is_refusing(self) -> bool:
        return bool(self.refusal) or (self.enforced and self.is_measured and self.state == "hard")

    @property
    def share(self) -> Decimal:
        """How much of the limit is used or held. It can pass 1."""
        if self.limit is None:
            return Decimal(0)
        if self.limit == 0:
            return Decimal(1)
        return (self.used + self.held) / self.limit

    @property
    def state(self) -> str:
        """`hard` or `soft` once what is used and held reaches that limit, else `ok`."""
        for state, limit in (("hard", self.hard_limit), ("soft", self.soft_limit)):
            if limit is not None and self.used + self.held >= limit:
                return state
        return "ok"

    @property
    def runs_out_at(self) -> datetime | None:
        """When the limit will be used up at this period's pace, if that is still to come and before the reset."""
        if self.limit is None or not 0 < self.used < self.limit or self.began_at.date() == date.min:
            return None
        elapsed, factor = self.at - self.began_at, float(self.limit / self.used)
        ends_at = self.resets_at or midnight(date.max)
        if not 0 <= elapsed.total_seconds() * factor < (ends_at - self.began_at).total_seconds():
            return None
        return (self.began_at + elapsed * factor).replace(microsecond=0)


def resets_at(budget: Budget, day: date) -> datetime | None:
    return None if budget.is_total else midnight(budget.span(day)[1])


def words_for_reset(moment: datetime | None) -> str:
    return f"It resets on {day_of(moment)} at 00:00 {zone_name()}." if moment else "It never resets."


def standings_of(tenant_ids: Collection[int] | None) -> list[Standing]:
    """Unordered standings; None means all tenants. A budget for each name is listed, but not measured."""
    now = timezone.now()
    return measured([(each, whole_name(each)) for each in allowances_of(tenant_ids, now)], now)


def standings_for(allowances: Iterable[Allowance], spenders: Collection[Spender], now: datetime) -> list[Standing]:
    index = AllowanceIndex(allowances)
    return measured([named for spender in spenders for named in index.of(spender)], now)


def whole_name(allowance: Allowance) -> str:
    """The name of the standing that stands for the whole allowance."""
    return "" if allowance.budget.is_for_each else allowance.name


def key_of(allowance: Allowance, name: str) -> tuple[int, int | None, str]:
    """The `key` of the standing that measures this name."""
    return allowance.budget.pk, allowance.owner_id, name


def measured(named: Iterable[tuple[Allowance, str]], now: datetime) -> list[Standing]:
    """One standing for each limit, however many of the allowances share it."""
    distinct = {key_of(allowance, name): (allowance, name) for allowance, name in named}
    accounts, day = {}, day_of(now)
    for key, (allowance, name) in distinct.items():
        account = account_of(allowance, name, day)
        if (name or not allowance.budget.is_for_each) and account.first_day <= day:
            accounts[key] = account, allowance.budget.currency
    amounts = amounts_of(accounts.values(), now)
    return [
        _standing(*distinct[key], amounts[accounts[key]] if key in accounts else Amounts(), now) for key in distinct
    ]


def account_of(allowance: Allowance, name: str, day: date) -> Account:
    budget = allowance.budget
    return Account(allowance.owner_id, budget.level, name, *budget.span(day), budget.cost_center)


def _standing(allowance: Allowance, name: str, amounts: Amounts, now: datetime) -> Standing:
    budget = allowance.budget
    tenant, top_up = "" if budget.is_pooled else allowance.tenant, allowance.top_up_of(name)
    return Standing(budget, allowance.owner_id, tenant, at=now, name=name, top_up=top_up, **amounts._asdict())
