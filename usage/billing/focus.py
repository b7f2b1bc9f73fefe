"""The ledger as a FOCUS 1.2 data set, the FinOps Foundation's format for cost and usage."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from itertools import chain
from typing import Any

from django.db.models import Sum

from usage import exactjson
from usage.access import Reach, Whose
from usage.billing.shares import Share, shares_of
from usage.currencies import Rates
from usage.errors import BadInput, shown
from usage.models import Tenant
from usage.period import Period, today
from usage.reports.totals import daily_spend

FOCUS_COLUMNS = (
    *("BilledCost", "EffectiveCost", "ContractedCost", "ListCost", "BillingCurrency"),
    *("BillingAccountId", "BillingAccountName", "BillingPeriodStart", "BillingPeriodEnd", "InvoiceId"),
    *("ChargeCategory", "ChargeClass", "ChargeDescription", "ChargeFrequency", "ChargePeriodStart", "ChargePeriodEnd"),
    *("ProviderName", "PublisherName", "InvoiceIssuerName", "ServiceName", "ServiceCategory", "ServiceSubcategory"),
    *("PricingQuantity", "PricingUnit", "ConsumedQuantity", "ConsumedUnit", "SubAccountId", "SubAccountName", "Tags"),
    *("x_Model", "x_Calls", "x_UnpricedCalls", "x_ApproximateCalls", "x_InputTokens", "x_OutputTokens"),
)

_UNKNOWN = "unknown"
_KEYS = ("tenant__slug", "tenant__name", "provider", "model", "skill_id")
_SUMS = ("cost_usd", "discount_usd", "calls", "unpriced_calls", "approximate_calls", "input_tokens", "output_tokens")
_ALWAYS: dict[str, Any] = {
    "BillingCurrency": "USD",
    "ServiceCategory": "AI and Machine Learning",
    "ServiceSubcategory": "Generative AI",
}
_USAGE = {
    "ChargeCategory": "Usage",
    "ChargeFrequency": "Usage-Based",
    "PricingUnit": "Tokens",
    "ConsumedUnit": "Tokens",
}


def focus_rows(period: Period, tenant: Whose) -> Iterator[list[object]]:
    """The calls, then the fixed charges. An error comes now, and not half way through a download."""
    rows = chain(_calls(period, tenant), _fixed_charges(period, tenant))
    return ([row.get(column) for column in FOCUS_COLUMNS] for row in rows)


def _calls(period: Period, tenant: Whose) -> Iterator[dict[str, Any]]:
    """A row for each day, tenant, provider, model and skill. It reads the daily totals, so pruned days are in it."""
    totals = (
        daily_spend(period, tenant)
        .values("day", *_KEYS)
        .annotate(**{f"all_{column}": Sum(column) for column in _SUMS})
        .order_by("day", *_KEYS)
    )
    for total in totals.iterator():
        yield _ALWAYS | _USAGE | _dates(Period(total["day"], total["day"])) | _names(total) | _figures(total)


def _fixed_charges(period: Period, whose: Whose) -> list[dict[str, Any]]:
    """A month's charges are in the period that has its first day, so periods that follow each other add up."""
    shares = shares_of(period.first, min(period.last, today()), whose)
    tenants = Reach.of(whose).tenants().in_bulk() if shares else {}
    return [_fixed_charge(share, tenants.get(share.tenant_id)) for share in shares]


def _fixed_charge(share: Share, tenant: Tenant | None) -> dict[str, Any]:
    charge = share.charge
    if share.cost_usd is None:
        lacking = Rates(charge.currency).lacking(share.month)
        raise BadInput(f"{lacking} The fixed charge {shown(charge.name)} needs one.")
    row = _ALWAYS | _dates(Period.month_of(share.month)) | _seller(charge.provider)
    # As text, a credit would be escaped like a formula.
    cost = share.cost_usd if share.cost_usd < 0 else _with_point(share.cost_usd)
    row |= dict.fromkeys(("BilledCost", "EffectiveCost", "ContractedCost", "ListCost"), cost)
    row |= {"ServiceName": charge.name, "ChargeDescription": charge.name, "ChargeFrequency": "Recurring"}
    row |= {"ChargeCategory": "Credit", "x_Calls": 0, "x_UnpricedCalls": 0, "x_ApproximateCalls": 0}
    if charge.amount >= 0:
        row |= {"ChargeCategory": "Purchase", "PricingQuantity": _with_point(1), "PricingUnit": "Months"}
    return row | (_buyer(tenant.slug, tenant.name) if tenant else {})


def _dates(days: Period) -> dict[str, Any]:
    month = Period.month_of(days.first)
    bounds = {
        "BillingPeriodStart": month.start,
        "BillingPeriodEnd": month.end,
        "ChargePeriodStart": days.start,
        "ChargePeriodEnd": days.end,
    }
    return {column: f"{bound:%Y-%m-%dT%H:%M:%SZ}" for column, bound in bounds.items()}


def _names(total: Mapping[str, Any]) -> dict[str, Any]:
    model = total["model"] or _UNKNOWN
    return {
        **_seller(total["provider"] or _UNKNOWN),
        **_buyer(total["tenant__slug"], total["tenant__name"], total["skill_id"]),
        "ServiceName": model,
        "ChargeDescription": f"Calls to {model}",
        "x_Model": total["model"] or None,
    }


def _seller(provider: str) -> dict[str, Any]:
    columns = ("BillingAccountId", "BillingAccountName", "ProviderName", "PublisherName", "InvoiceIssuerName")
    return dict.fromkeys(columns, provider)


def _buyer(slug: str, name: str, skill: str = "") -> dict[str, Any]:
    tags = {"tenant": slug, "skill": skill} if skill else {"tenant": slug}
    return {"SubAccountId": slug, "SubAccountName": name or slug, "Tags": exactjson.dumps(tags)}


def _figures(total: Mapping[str, Any]) -> dict[str, Any]:
    cost, tokens = total["all_cost_usd"], total["all_input_tokens"] + total["all_output_tokens"]
    return {
        "BilledCost": _with_point(cost),
        "EffectiveCost": _with_point(cost),
        "ContractedCost": _with_point(cost),
        "ListCost": _with_point(cost + total["all_discount_usd"]),
        "PricingQuantity": _with_point(tokens),
        "ConsumedQuantity": _with_point(tokens),
        "x_Calls": total["all_calls"],
        "x_UnpricedCalls": total["all_unpriced_calls"],
        "x_ApproximateCalls": total["all_approximate_calls"],
        "x_InputTokens": total["all_input_tokens"],
        "x_OutputTokens": total["all_output_tokens"],
    }


def _with_point(number: Decimal | int) -> str:
    """Tools infer a column's type from its values, and FOCUS wants these to be decimals even when all are whole."""
    whole, _, fraction = f"{Decimal(number):f}".partition(".")
    return f"{whole}.{fraction.rstrip('0') or '0'}"
