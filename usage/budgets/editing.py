"""Budgets from the fields that the API names."""

from collections.abc import Callable, Mapping
from decimal import ROUND_HALF_UP, Decimal

from django.core.exceptions import ValidationError
from django.db import transaction

from usage import values
from usage.authorship import signed
from usage.errors import BadInput, shown
from usage.models import Budget, Tenant
from usage.models.budgets import MAX_LIMIT


def _one_of(choices: list[str]) -> Callable[[object], str]:
    def check(value: object) -> str:
        if not isinstance(value, str) or value.lower() not in choices:
            raise BadInput(f"must be {' or '.join(choices)}, not {shown(value)}")
        return value.lower()

    return check


def _limit(value: object) -> Decimal:
    limit = values.number(value)
    if limit > MAX_LIMIT:
        raise BadInput(f"{shown(value)} is above the limit of {MAX_LIMIT:,}")
    return limit.quantize(values.PICODOLLAR, ROUND_HALF_UP)


def _tenant(value: object) -> Tenant:
    if not (slug := values.tenant_slug(value)):
        raise BadInput("is blank; leave it out to make a default budget")
    return Tenant.objects.get_or_create(slug=slug)[0]


# The API's name: the attribute, its check, and whether it may be null.
FIELDS: dict[str, tuple[str, Callable[[object], object], bool]] = {
    "tenant": ("tenant", _tenant, True),
    "period": ("period", _one_of(Budget.Period.values), False),
    "unit": ("unit", _one_of(Budget.Unit.values), False),
    "softLimit": ("soft_limit", _limit, True),
    "hardLimit": ("hard_limit", _limit, True),
    "refuseUnpriced": ("refuse_unpriced", values.boolean, False),
}


@transaction.atomic
def save_budget(budget: Budget, sent: Mapping[str, object], by: str) -> None:
    """Set the fields that were sent. An unknown one is refused, since a misspelt limit would limit nothing."""
    for name, value in sent.items():
        if name not in FIELDS:
            raise BadInput(f"is not a field of a budget; those are {', '.join(FIELDS)}", name[: values.MAX_NAME])
        attribute, check, nullable = FIELDS[name]
        setattr(budget, attribute, (values.optional if nullable else values.required)(name, check, value))
    try:
        budget.clean()
    except ValidationError as error:
        problems = error.message_dict
        name, attribute = next((name, field[0]) for name, field in FIELDS.items() if field[0] in problems)
        raise BadInput(problems[attribute][0], name) from None
    signed(budget, by).save()


def delete_budget(budget: Budget, by: str) -> None:
    signed(budget, by).delete()
