"""Checking and storing fixed charges."""

from collections.abc import Iterator, Mapping
from datetime import date

from django.db import transaction
from django.db.models import Q, QuerySet

from usage import values
from usage.billing.bills.invoices import invoice_provider
from usage.currencies import currency_code, rates_of
from usage.db.locks import lock_until_commit
from usage.errors import BadInput, shown
from usage.formatting import USD
from usage.models import ClosedStatement, FixedCharge, MonthlySpend, Tenant
from usage.models.authorship import signed
from usage.models.tenants import tenant_or_all
from usage.period import ONE_DAY, Period, month_start

FIELDS = ("name", "provider", "amount", "currency", "fromMonth", "toMonth", "tenant")
_WHAT_IT_IS = ("name", "provider", "amount", "currency", "from_month", "to_month", "tenant")


def charge_name(value: object) -> str:
    if not (name := " ".join(values.name(value).split())).isprintable():
        raise BadInput(f"{shown(name)} contains a control character")
    return name


def in_force(first: date, last: date) -> QuerySet[FixedCharge]:
    """The charges of the months that begin on these days."""
    return FixedCharge.objects.filter(Q(to_month=None) | Q(to_month__gte=first), from_month__lte=last)


def months_of(charge: FixedCharge, first: date, last: date) -> Iterator[date]:
    """The charge's months that begin on these days."""
    month = charge.from_month
    while month <= min(last, charge.to_month or last):
        if month >= first:
            yield month
        month = Period.month_of(month).last + ONE_DAY


def as_sent(charge: FixedCharge) -> dict[str, object]:
    return {
        "name": charge.name,
        "provider": charge.provider,
        "amount": charge.amount,
        "currency": charge.currency,
        "fromMonth": f"{charge.from_month:%Y-%m}",
        "toMonth": f"{charge.to_month:%Y-%m}" if charge.to_month else None,
        "tenant": charge.tenant.slug if charge.tenant else None,
    }


@transaction.atomic
def save_charge(sent: Mapping[str, object], author: str, stored: FixedCharge | None = None) -> FixedCharge:
    """Add a charge, or change the fields of a stored one that were sent. Adding it again gives the stored one."""
    lock_until_commit("fixed charges")
    charge = stored or FixedCharge()
    _fill(charge, {**as_sent(stored), **sent} if stored else sent)
    if not stored and (twin := twin_of(charge)):
        return twin
    signed(charge, author).save()
    return charge


def _fill(charge: FixedCharge, sent: Mapping[str, object]) -> None:
    charge.name = values.required("name", charge_name, sent.get("name"))
    charge.provider = values.required("provider", invoice_provider, sent.get("provider"))
    charge.amount = values.required("amount", values.signed_money, sent.get("amount"))
    charge.currency = values.optional("currency", currency_code, sent.get("currency")) or USD
    charge.from_month = values.required("fromMonth", month_start, sent.get("fromMonth"))
    charge.to_month = values.optional("toMonth", month_start, sent.get("toMonth"))
    if charge.to_month and charge.to_month < charge.from_month:
        raise BadInput(f"{charge.to_month:%Y-%m} is before fromMonth, {charge.from_month:%Y-%m}", "toMonth")
    charge.tenant = _tenant(values.optional("tenant", values.tenant_slug, sent.get("tenant")))


def _tenant(slug: str | None) -> Tenant | None:
    return tenant_or_all(slug) if slug else None


def twin_of(charge: FixedCharge) -> FixedCharge | None:
    """Another charge that is the same in every field, as after a double click."""
    same = {field: getattr(charge, field) for field in _WHAT_IT_IS}
    return FixedCharge.objects.filter(**same).exclude(pk=charge.pk).first()


def charge_warnings(charge: FixedCharge) -> list[str]:
    """Warnings about a stored charge that is valid, but may not do what its author meant."""
    warnings, first, last = [], charge.from_month, charge.to_month or date.max
    rates = rates_of(charge.currency)
    if rates.on(first) is None:
        warnings.append(f"{rates.lacking(first)} Until it has one, the charge is on no statement.")
    if not charge.tenant and not MonthlySpend.objects.filter(provider=charge.provider).exists():
        warnings.append(f"No call so far has the provider {shown(charge.provider)}, so there is nothing to split by.")
    if charge.tenant and not MonthlySpend.objects.filter(tenant=charge.tenant).exists():
        warnings.append(f"The tenant {shown(charge.tenant.slug)} has no calls so far. Check its id.")
    namesakes = in_force(first, last).filter(name=charge.name, provider=charge.provider, tenant=charge.tenant)
    if namesakes.exclude(pk=charge.pk).exists():
        warnings.append("Another charge of this name has some of the same months. Both are charged.")
    closed = ClosedStatement.objects.filter(month__range=(first, last))
    if (closed.filter(tenant=charge.tenant) if charge.tenant else closed).exists():
        warnings.append(
            "Some of its months are closed, so a change to them is an adjustment. "
            "For a new amount from now on, end this charge and add another."
        )
    return warnings
