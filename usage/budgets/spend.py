"""What the calls under a budget have used and hold. It is read from the ledger and the reservations, never stored."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from datetime import date, datetime
from decimal import Decimal
from typing import Any, NamedTuple

from django.db import connection

from usage import exactjson
from usage.budgets.holds import next_step
from usage.budgets.spend_sql import Kind, largest_sql, sums_sql
from usage.currencies import Rates, rates_by_currency
from usage.days import day_of
from usage.db.prepared import execute_often
from usage.formatting import USD
from usage.ledger.dimensions import by_model_key
from usage.models.budgets import month_of
from usage.period import ONE_DAY
from usage.prices.names import base_models, ids_of_base_model
from usage.prices.store import current_book

LATEST_CALLS = 20_000
"""The cases and runs nearest a limit are looked for among this many calls."""


class Account(NamedTuple):
    """The calls that a budget measures: those of some tenants, with one label or any, in some days."""

    tenant_id: int | None
    """None for the tenants of `cost_center`, or for all."""
    level: str
    name: str
    first_day: date
    end_day: date
    cost_center: str = ""


class Use(NamedTuple):
    used_usd: Decimal
    used_tokens: Decimal
    held_usd: Decimal
    held_tokens: Decimal
    unpriced_calls: int


class Amounts(NamedTuple):
    """A `Use` in a budget's unit."""

    used: Decimal = Decimal(0)
    held: Decimal = Decimal(0)
    unpriced_calls: int = 0
    per_usd: Decimal | None = Decimal(1)
    """The rate for what is held or asked for now. None if the currency has no rate at all."""
    rate_warning: str = ""


def amounts_of(accounts: Collection[tuple[Account, str]], now: datetime) -> dict[tuple[Account, str], Amounts]:
    """For each account and currency, or "" for tokens. Each month's spend counts at that month's rate."""
    rates = rates_by_currency({currency or USD for _, currency in accounts})
    parts = {(account, currency): _by_rate(account, rates[currency or USD]) for account, currency in accounts}
    uses = use_of([part for own in parts.values() for part in own], now)
    found = {}
    for (account, currency), own in parts.items():
        use = uses[own[0]]
        if currency in ("", USD):
            used, held = (use.used_usd, use.held_usd) if currency else (use.used_tokens, use.held_tokens)
            found[account, currency] = Amounts(used, held, use.unpriced_calls)
        else:
            found[account, currency] = _converted({part.first_day: uses[part] for part in own}, rates[currency], now)
    return found


def _by_rate(account: Account, rates: Rates) -> list[Account]:
    if not rates.by_month:
        return [account]
    return [
        account._replace(first_day=first, end_day=end) for first, end in rates.spans(account.first_day, account.end_day)
    ]


def _converted(uses: Mapping[date, Use], rates: Rates, now: datetime) -> Amounts:
    """Spend from before the first rate counts at that rate, since leaving it out would let a hard limit lapse."""
    unpriced = sum(use.unpriced_calls for use in uses.values())
    if not rates.by_month:
        return Amounts(unpriced_calls=unpriced, per_usd=None, rate_warning=rates.lacking(day_of(now)))
    first_month, first_rate = next(iter(rates.by_month.items()))
    per_usd = rates.on(day_of(now)) or first_rate
    used = sum((use.used_usd * (rates.on(day) or first_rate) for day, use in uses.items()), Decimal(0))
    first_day, earliest = next(iter(uses.items()))
    warning = ""
    if day_of(now) < first_month or (first_day < first_month and earliest.used_usd):
        lacking = rates.lacking(min(day_of(now), first_month - ONE_DAY))
        warning = f"{lacking} Spend before {first_month:%Y-%m} counts at that month's rate."
    # Every part has all that is held, since a reservation belongs to no day.
    return Amounts(used, earliest.held_usd * per_usd, unpriced, per_usd, warning)


def use_of(accounts: Collection[Account], now: datetime) -> dict[Account, Use]:
    """One statement sees one snapshot, so a call that settles meanwhile counts as held or as used, never as neither."""
    return {account: Use(*figures) for account, figures in _read(sums_sql, accounts, now)}


def largest_in(
    accounts: Collection[Account], now: datetime, most: int, in_usd: bool = True, like: str = ""
) -> dict[Account, list[str]]:
    """For accounts of each name: the names that have used and hold the most, or that are `like` one but for case."""
    known = by_model_key(base_models()) if any(account.level == "model" for account in accounts) else "{}"
    parameters = {"most": most, "in_usd": in_usd, "like": like, "base_models": known, "latest": LATEST_CALLS}
    return {account: names for account, [names] in _read(largest_sql, accounts, now, **parameters)}


def _kind_of(account: Account) -> Kind:
    if account.tenant_id is not None:
        return Kind("tenant", account.level)
    return Kind("center" if account.cost_center else "all", account.level)


def _read(
    select: Callable[[Kind], str], accounts: Collection[Account], now: datetime, **parameters: Any
) -> list[tuple[Account, list[Any]]]:
    numbered = list(set(accounts))
    by_kind: dict[Kind, list[object]] = defaultdict(list)
    book = current_book() if any(account.level == "model" for account in numbered) else None
    for number, account in enumerate(numbered):
        models = ids_of_base_model(book, account.name) if book and account.level == "model" else None
        by_kind[_kind_of(account)].append({"number": number, "models": models, **_as_sent(account)})
    if not by_kind:
        return []
    statement = " UNION ALL ".join(map(select, sorted(by_kind)))
    parameters |= {kind.key: exactjson.dumps(rows) for kind, rows in by_kind.items()}
    parameters |= {"count": len(numbered), "now": now, "next_step": next_step(now)}
    with connection.cursor() as cursor:
        # A kept plan outlasts a burst of holds, so it must be one made where scans are ruled out.
        execute_often(cursor, statement, parameters, by_index=True)
        return [(numbered[number], figures) for number, *figures in cursor.fetchall()]


def _as_sent(account: Account) -> dict[str, object]:
    first, end = account.first_day, account.end_day
    # Whole months are read from the monthly totals. Only a day and a week end within one.
    first_month = end
    if end.day == 1 or end == date.max:
        first_month = first if first.day == 1 else month_of(first)[1]
    sent = {"tenant": account.tenant_id, "center": account.cost_center, "name": account.name}
    return {**sent, "first_day": first, "first_month": first_month, "end_day": end}
