"""Billing accounts, whose bills are synced, and invoices, which are typed in."""

from datetime import datetime
from decimal import Decimal
from typing import Any, Literal

from django.urls import path
from drf_spectacular.utils import OpenApiExample, extend_schema
from msgspec import UNSET, UnsetType
from msgspec.structs import asdict
from rest_framework.exceptions import PermissionDenied
from rest_framework.request import Request
from rest_framework.response import Response

from usage.api.base import ApiView, stored_row
from usage.api.paging import Page, page_of
from usage.api.schema import PAGING, schema_of
from usage.api.wire import sent_object
from usage.billing.bills import accounts, invoices
from usage.billing.bills.syncing import health_of
from usage.formatting import USD
from usage.models import BillingAccount, Invoice
from usage.models.authorship import signed
from usage.replies import Reply

INVOICE = {"provider": "mistral", "month": "2026-11", "totalUsd": 412.5}


class SentAccount(Reply):
    provider: Literal["openai", "anthropic"]
    name: str
    admin_key: str
    """Write-only: no reply contains the key."""
    base_url: str | None = None
    enabled: bool = True


class AccountChange(Reply):
    name: str | UnsetType = UNSET
    admin_key: str | UnsetType = UNSET
    """The key must be sent again if `baseUrl` changes."""
    base_url: str | UnsetType | None = UNSET
    enabled: bool | UnsetType = UNSET


class StoredAccount(Reply):
    id: int
    provider: str
    name: str
    base_url: str | None
    enabled: bool
    state: str
    synced_at: datetime | None
    last_error: str | None


class SentInvoice(Reply):
    provider: str
    month: str
    total_usd: Decimal | None = None
    total: Decimal | UnsetType = UNSET
    """With `currency`, in place of `totalUsd`."""
    currency: str | UnsetType = UNSET


class _InCurrency(Reply, kw_only=True):
    total: Decimal | UnsetType | None = UNSET
    currency: str | UnsetType = UNSET


class StoredInvoice(_InCurrency):
    provider: str
    month: str
    total_usd: Decimal | None
    """For another currency, at the month's exchange rate. Null with no rate."""
    id: int


class SavedInvoice(StoredInvoice):
    warnings: list[str]


class BillView(ApiView):
    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        super().initial(request, *args, **kwargs)
        if self.bound_tenant:
            raise PermissionDenied(
                "A provider's bill covers all tenants, so a key that is bound to one cannot read it."
            )


class AccountsView(BillView):
    read_permission = "usage.view_billingaccount"
    write_permission = "usage.add_billingaccount"

    @extend_schema(summary="List billing accounts", parameters=PAGING, responses={200: schema_of(Page[StoredAccount])})
    def get(self, request: Request) -> Response:
        return Response(page_of(request, BillingAccount.objects.all(), ("id",), lambda page: list(map(_account, page))))

    @extend_schema(
        summary="Add a billing account",
        description="Its billed costs are fetched daily, and by `sync_bills`.",
        request={"application/json": schema_of(SentAccount)},
        responses={201: schema_of(StoredAccount)},
    )
    def post(self, request: Request) -> Response:
        account = BillingAccount()
        accounts.save_account(account, sent_object(request, accounts.FIELDS), self.caller)
        return Response(_account(account), status=201)


class AccountView(BillView):
    @property
    def write_permission(self) -> str:  # type: ignore[override]
        return "usage.delete_billingaccount" if self.request.method == "DELETE" else "usage.change_billingaccount"

    @extend_schema(
        summary="Change a billing account, such as its key",
        request={"application/json": schema_of(AccountChange)},
        responses={200: schema_of(StoredAccount)},
    )
    def patch(self, request: Request, id: int) -> Response:
        account = stored_row(BillingAccount.objects.all(), id)
        accounts.save_account(account, sent_object(request, accounts.FIELDS), self.caller)
        return Response(_account(account))

    @extend_schema(summary="Delete a billing account, and the bills that were synced from it", responses={204: None})
    def delete(self, request: Request, id: int) -> Response:
        accounts.delete_account(stored_row(BillingAccount.objects.all(), id), self.caller)
        return Response(status=204)


class InvoicesView(BillView):
    read_permission = "usage.view_invoice"
    write_permission = "usage.change_invoice"

    @extend_schema(summary="List invoices", parameters=PAGING, responses={200: schema_of(Page[StoredInvoice])})
    def get(self, request: Request) -> Response:
        return Response(page_of(request, Invoice.objects.all(), ("-month", "id"), _invoices))

    @extend_schema(
        summary="Set a provider's invoice total for a month",
        description="It replaces the provider's earlier total for that month.",
        request={"application/json": schema_of(SentInvoice)},
        examples=[OpenApiExample("One month", INVOICE, request_only=True)],
        responses={201: schema_of(SavedInvoice)},
    )
    def post(self, request: Request) -> Response:
        invoice = invoices.put_invoice(sent_object(request, invoices.FIELDS), self.caller)
        [stored] = _invoices([invoice])
        return Response(SavedInvoice(**asdict(stored), warnings=invoices.invoice_warnings(invoice)), status=201)


class InvoiceView(BillView):
    write_permission = "usage.delete_invoice"

    @extend_schema(summary="Delete an invoice", responses={204: None})
    def delete(self, request: Request, id: int) -> Response:
        signed(stored_row(Invoice.objects.all(), id), self.caller).delete()
        return Response(status=204)


def _account(account: BillingAccount) -> StoredAccount:
    return StoredAccount(
        id=account.pk,
        provider=account.provider,
        name=account.name,
        base_url=account.base_url or None,
        enabled=account.enabled,
        state=health_of(account).state,
        synced_at=account.synced_at,
        last_error=account.last_error or None,
    )


def _invoices(page: list[Invoice]) -> list[StoredInvoice]:
    found = []
    for invoice, total_usd in invoices.in_dollars(page).items():
        stored = StoredInvoice(invoice.provider, f"{invoice.month:%Y-%m}", total_usd, invoice.pk)
        if invoice.currency != USD:
            stored.total, stored.currency = invoice.total, invoice.currency
        found.append(stored)
    return found


urlpatterns = [
    path("billing-accounts", AccountsView.as_view()),
    path("billing-accounts/<int:id>", AccountView.as_view()),
    path("invoices", InvoicesView.as_view()),
    path("invoices/<int:id>", InvoiceView.as_view()),
]
