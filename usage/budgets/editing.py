"""Checking and saving a budget from the API's fields."""

from collections.abc import Callable, Mapping
from datetime import date
from decimal import ROUND_HALF_UP, Decimal

from django.core.exceptions import ValidationError
from django.db import transaction

from usage import values
from usage.access import EVERY_TENANT, Reach
from usage.budgets import labels
from usage.budgets.alerting import end_outdated_alerts
from usage.budgets.asks import note_earlier_asks
from usage.budgets.rights import keep_within
from usage.currencies import currency_code, rates_of
from usage.db.locks import lock_until_commit
from usage.errors import BadInput, shown
from usage.models import Budget, Tenant
from usage.models.authorship import signed
from usage.models.budgets import ALL_CALLS, ALWAYS_TOTAL, LIMITS, MAX_LIMIT
from usage.models.tenants import tenant_or_all
from usage.period import parse_day, today


def _period(value: object) -> str:
    if not isinstance(value, str) or value.lower() not in Budget.Period.values:
        raise BadInput(f"must be {' or '.join(Budget.Period.values)}, not {shown(value)}")
    return value.lower()


def checked_unit(value: object) -> str:
    """A currency needs a rate by now, or a hard limit in it would refuse every call."""
    if isinstance(value, str) and value.lower() == Budget.Unit.TOKENS:
        return Budget.Unit.TOKENS.value
    try:
        rates = rates_of(currency_code(value))
    except BadInput:
        raise BadInput(f"must be usd or tokens, or another currency such as eur, not {shown(value)}") from None
    if rates.on(today()) is None:
        raise BadInput(f"{rates.lacking(today())} Add one first.")
    return rates.currency.lower()


def checked_amount(value: object) -> Decimal:
    limit = values.number(value)
    if limit > MAX_LIMIT:
        raise BadInput(f"{shown(value)} is above the limit of {MAX_LIMIT:,}")
    return limit.quantize(values.PICODOLLAR, ROUND_HALF_UP)


def _tenant(value: object) -> Tenant | None:
    if not (slug := values.tenant_slug(value)):
        raise BadInput("is blank; leave it out to make a default budget")
    return tenant_or_all(slug)


def _day(value: object) -> date:
    return parse_day(values.name(value), "")


# The API's name: the attribute, its check, and its value for a null. One with no such value is required.
_REQUIRED = object()
_TERMS: dict[str, tuple[str, Callable[[object], object], object]] = {
    "tenant": ("tenant", _tenant, None),
    "costCenter": ("cost_center", values.name, ""),
    "shared": ("shared", values.boolean, False),
    "period": ("period", _period, _REQUIRED),
    "startsOn": ("starts_on", _day, None),
    "unit": ("unit", checked_unit, _REQUIRED),
    "softLimit": ("soft_limit", checked_amount, None),
    "hardLimit": ("hard_limit", checked_amount, None),
    "refuseUnpriced": ("refuse_unpriced", values.boolean, _REQUIRED),
    "keepsDefaults": ("keeps_defaults", values.boolean, False),
}
_NAMES = {attribute: name for name, (attribute, _, _) in _TERMS.items()}
FIELDS = (*_TERMS, *labels.FIELDS)


@transaction.atomic
def save_budget(budget: Budget, sent: Mapping[str, object], by: str, reach: Reach = EVERY_TENANT) -> None:
    """Set the fields that were sent. An unknown one is refused, since a misspelt limit would limit nothing."""
    for name, value in sent.items():
        if name not in FIELDS:
            raise BadInput(f"is not a field of a budget; those are {', '.join(FIELDS)}", name[: values.MAX_NAME])
        if name in _TERMS:
            _set_field(budget, name, value)
    _set_label(budget, sent)
    if budget.level in ALWAYS_TOTAL and "period" not in sent:
        budget.period = Budget.Period.TOTAL
    keep_within(budget, reach)
    try:
        budget.clean()
    except ValidationError as error:
        attribute, problems = next(iter(error.message_dict.items()))
        raise BadInput(problems[0], _NAMES[attribute]) from None
    store_budget(signed(budget, by))


@transaction.atomic
def store_budget(budget: Budget) -> bool:
    """Save a budget. If it is new and an identical one exists, take that one's id and return False."""
    if budget.pk is None:
        lock_until_commit("new-budgets")
        limits = {name: getattr(budget, name) for name in (*LIMITS, "refuse_unpriced", "keeps_defaults")}
        if same := budget.twins().filter(**limits).first():
            budget.pk = same.pk
            return False
    budget.save()
    note_earlier_asks(budget)
    end_alerts_of_earlier_limits(budget)
    return True


def _set_field(budget: Budget, name: str, value: object) -> None:
    attribute, check, empty = _TERMS[name]
    checked = values.required(name, check, value) if empty is _REQUIRED else values.optional(name, check, value)
    setattr(budget, attribute, empty if checked is None else checked)


def _set_label(budget: Budget, sent: Mapping[str, object]) -> None:
    names = {budget.level: budget.name}
    for field, label in labels.FIELDS.items():
        if field in sent:
            names[label.level] = values.optional(field, label.checked, sent[field]) or ""
    (level, name), *others = [(level, name) for level, name in names.items() if name] or [(ALL_CALLS, "")]
    if others:
        other = others[0][0]
        raise BadInput(f"A budget is for a {level} or for a {other}. Add one for each.", labels.LABELS[other].field)
    budget.set_label(level, name)


def end_alerts_of_earlier_limits(budget: Budget) -> None:
    end_outdated_alerts([budget.tenant_id] if budget.tenant_id else None, budget)


def delete_budget(budget: Budget, by: str) -> None:
    signed(budget, by).delete()
    end_alerts_of_earlier_limits(budget)
