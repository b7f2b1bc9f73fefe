from decimal import Decimal
from typing import Any

import msgspec
from django.urls import path
from drf_spectacular.utils import OpenApiExample, extend_schema
from msgspec import UNSET, UnsetType
from rest_framework.request import Request
from rest_framework.response import Response

from usage.access import rows_of
from usage.api.base import ApiView, stored_row
from usage.api.paging import Page, page_of
from usage.api.schema import PAGING, TENANT, schema_of
from usage.api.wire import sent_object
from usage.billing.fixed_charges import FIELDS, as_sent, charge_warnings, save_charge
from usage.models import FixedCharge
from usage.models.authorship import signed
from usage.replies import Reply

EXAMPLE = {"name": "Provisioned throughput", "provider": "azure", "amount": 3600, "fromMonth": "2026-11"}


class SentCharge(Reply, kw_only=True):
    name: str
    provider: str
    amount: Decimal
    """For each month. A credit is negative."""
    currency: str = "USD"
    from_month: str
    to_month: str | None = None
    """The last month that is charged. Null with no end."""
    tenant: str | None = None
    """With none, it is split by each tenant's share of the provider's list cost in the month."""


class ChargeChange(Reply):
    name: str | UnsetType = UNSET
    provider: str | UnsetType = UNSET
    amount: Decimal | UnsetType = UNSET
    currency: str | UnsetType = UNSET
    from_month: str | UnsetType = UNSET
    to_month: str | UnsetType | None = UNSET
    tenant: str | UnsetType | None = UNSET


class StoredCharge(SentCharge, kw_only=True):
    id: int


class SavedCharge(StoredCharge, kw_only=True):
    warnings: list[str]


class ChargesView(ApiView):
    read_permission = "usage.view_fixedcharge"
    write_permission = "usage.add_fixedcharge"

    @extend_schema(
        summary="List fixed charges",
        description="For one tenant: those that are its own. Its share of the others is on its statements.",
        parameters=[TENANT, *PAGING],
        responses={200: schema_of(Page[StoredCharge])},
    )
    def get(self, request: Request) -> Response:
        charges = rows_of(FixedCharge.objects.select_related("tenant"), self.whose())
        return Response(page_of(request, charges, ("id",), lambda page: [_reply(each, StoredCharge) for each in page]))

    @extend_schema(
        summary="Add a fixed charge",
        description="Sending the very same charge again gives the stored one.",
        request={"application/json": schema_of(SentCharge)},
        examples=[OpenApiExample("Split among the tenants", EXAMPLE, request_only=True)],
        responses={201: schema_of(SavedCharge)},
    )
    def post(self, request: Request) -> Response:
        charge = save_charge(sent_object(request, FIELDS), self.caller)
        return Response(_reply(charge, SavedCharge, warnings=charge_warnings(charge)), status=201)


class ChargeView(ApiView):
    @property
    def write_permission(self) -> str:  # type: ignore[override]
        return "usage.delete_fixedcharge" if self.request.method == "DELETE" else "usage.change_fixedcharge"

    @extend_schema(
        summary="Change a fixed charge, in all its months",
        request={"application/json": schema_of(ChargeChange)},
        responses={200: schema_of(SavedCharge)},
    )
    def patch(self, request: Request, id: int) -> Response:
        charge = save_charge(sent_object(request, FIELDS), self.caller, stored_row(FixedCharge.objects.all(), id))
        return Response(_reply(charge, SavedCharge, warnings=charge_warnings(charge)))

    @extend_schema(summary="Delete a fixed charge, and credit it for closed months", responses={204: None})
    def delete(self, request: Request, id: int) -> Response:
        signed(stored_row(FixedCharge.objects.all(), id), self.caller).delete()
        return Response(status=204)


def _reply(charge: FixedCharge, kind: type[StoredCharge], **more: Any) -> StoredCharge:
    return msgspec.convert({"id": charge.pk, **as_sent(charge), **more}, kind)


urlpatterns = [path("fixed-charges", ChargesView.as_view()), path("fixed-charges/<int:id>", ChargeView.as_view())]
