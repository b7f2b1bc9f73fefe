"""Checking and storing invoices."""

from collections.abc import Collection, Mapping
from datetime import date
from decimal import Decimal

from django.db import transaction

from usage import values
from usage.currencies import Rates, currency_code, rates_by_currency
from usage.db.locks import lock_until_commit
from usage.errors import BadInput, shown
from usage.formatting import USD
from usage.metering.cost import ZERO
from usage.models import Invoice
from usage.models.authorship import signed
from usage.period import Period, month_start, today
from usage.prices.discounts import stored_provider
from usage.reports.totals import daily_spend
from usage.values import signed_money

FIELDS = ("provider", "month", "totalUsd", "total", "currency")


def invoice_provider(value: object) -> str:
    return stored_provider(values.name(value))


def invoice_month(value: object) -> date:
    first = month_start(value)
    if first > today():
        raise BadInput(f"{first:%Y-%m} has not begun")
    return first


@transaction.atomic
def put_invoice(sent: Mapping[str, object], author: str) -> Invoice:
    """Add an invoice, or replace the provider's total for that month."""
    provider = values.required("provider", invoice_provider, sent.get("provider"))
    month = values.required("month", invoice_month, sent.get("month"))
    total, currency = _total(sent)
    lock_until_commit("invoices")
    invoice = Invoice.objects.filter(provider=provider, month=month).first() or Invoice(provider=provider, month=month)
    if (invoice.total, invoice.currency) != (total, currency):
        invoice.set_total(total, currency)
        signed(invoice, author).save()
    return invoice


def _total(sent: Mapping[str, object]) -> tuple[Decimal, str]:
    currency = values.optional("currency", currency_code, sent.get("currency"))
    if sent.get("total") is None and currency in (None, USD):
        return values.required("totalUsd", signed_money, sent.get("totalUsd")), USD
    if sent.get("totalUsd") is not None:
        raise BadInput("is in dollars; give either that, or total with currency", "totalUsd")
    return values.required("total", signed_money, sent.get("total")), values.required("currency", str, currency)


def in_dollars(invoices: Collection[Invoice]) -> dict[Invoice, Decimal | None]:
    """Each total at its month's exchange rate, or None with no rate."""
    rates = rates_by_currency({invoice.currency for invoice in invoices})
    found: dict[Invoice, Decimal | None] = {}
    for invoice in invoices:
        rate = rates[invoice.currency].on(invoice.month)
        found[invoice] = ((invoice.total or ZERO) / rate).quantize(values.PICODOLLAR) if rate else None
    return found


def unconverted_warnings(invoices: Collection[Invoice]) -> list[str]:
    return [
        f"{Rates(invoice.currency).lacking(invoice.month)} Until it has one, the invoice of {invoice.provider} "
        "is not compared."
        for invoice, total in in_dollars(invoices).items()
        if total is None
    ]


def invoice_warnings(invoice: Invoice) -> list[str]:
    return [*unconverted_warnings([invoice]), *_provider_warnings(invoice)]


def _provider_warnings(invoice: Invoice) -> list[str]:
    month = Period.month_of(invoice.month)
    providers = sorted(daily_spend(month, None).exclude(provider="").values_list("provider", flat=True).distinct())
    if invoice.provider in providers:
        return []
    known = ", ".join(map(shown, providers[:10])) or "none"
    return [f"No call of {month} has the provider {shown(invoice.provider)}. That month's providers: {known}."]
