"""The ledger as a FOCUS 1.2 data set, the FinOps Foundation's format for cost and usage."""

from collections.abc import Iterator, Mapping
from datetime import date
from decimal import Decimal
from typing import Any

from django.db.models import Sum

from usage import exactjson
from usage.access import Whose
from usage.period import ONE_DAY, Period, midnight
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
_ALWAYS = {
    "BillingCurrency": "USD",
    "InvoiceId": None,
    "ChargeCategory": "Usage",
    "ChargeClass": None,
    "ChargeFrequency": "Usage-Based",
    "ServiceCategory": "AI and Machine Learning",
    "ServiceSubcategory": "Generative AI",
    "PricingUnit": "Tokens",
    "ConsumedUnit": "Tokens",
}


def focus_rows(period: Period, tenant: Whose) -> Iterator[list[object]]:
    """A row for each day, tenant, provider, model and skill. It reads the daily totals, so pruned days are in it."""
    totals = (
        daily_spend(period, tenant)
        .values("day", *_KEYS)
        .annotate(**{f"all_{column}": Sum(column) for column in _SUMS})
        .order_by("day", *_KEYS)
    )
    for total in totals.iterator():
        row = _ALWAYS | _dates(total["day"]) | _names(total) | _figures(total)
        yield [row[column] for column in FOCUS_COLUMNS]


def _dates(day: date) -> dict[str, Any]:
    month = Period.month_of(day)
    days = {
        "BillingPeriodStart": month.first,
        "BillingPeriodEnd": month.last + ONE_DAY,
        "ChargePeriodStart": day,
        "ChargePeriodEnd": day + ONE_DAY,
    }
    return {column: f"{midnight(bound):%Y-%m-%dT%H:%M:%SZ}" for column, bound in days.items()}


def _names(total: Mapping[str, Any]) -> dict[str, Any]:
    provider, model = total["provider"] or _UNKNOWN, total["model"] or _UNKNOWN
    tags = {"tenant": total["tenant__slug"]}
    if total["skill_id"]:
        tags["skill"] = total["skill_id"]
    return {
        "BillingAccountId": provider,
        "BillingAccountName": provider,
        "ProviderName": provider,
        "PublisherName": provider,
        "InvoiceIssuerName": provider,
        "ServiceName": model,
        "ChargeDescription": f"Calls to {model}",
        "SubAccountId": total["tenant__slug"],
        "SubAccountName": total["tenant__name"] or total["tenant__slug"],
        "Tags": exactjson.dumps(tags),
        "x_Model": total["model"] or None,
    }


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
