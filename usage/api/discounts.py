from datetime import datetime
from decimal import Decimal
from typing import Any

from django.db.models import Q
from django.urls import path
from drf_spectacular.utils import OpenApiExample, extend_schema
from rest_framework.request import Request
from rest_framework.response import Response

from usage.api.base import ApiView, stored_row
from usage.api.paging import Page, page_of
from usage.api.schema import PAGING, TENANT, schema_of
from usage.api.wire import sent_object
from usage.models import Discount
from usage.prices.discounts import FIELDS, put_discount
from usage.prices.editing import editing
from usage.prices.impact import Affected
from usage.replies import Reply

EXAMPLE = {"provider": "openai", "percent": 15, "effectiveFrom": "2026-12-01"}


class SentDiscount(Reply, kw_only=True):
    provider: str | None = None
    model: str | None = None
    tenant: str | None = None
    percent: Decimal
    """A negative percentage is a surcharge."""
    effective_from: datetime | None = None
    effective_to: datetime | None = None
    """The first moment at which the discount no longer applies."""


class StoredDiscount(SentDiscount, kw_only=True):
    id: int


class SavedDiscount(StoredDiscount, kw_only=True):
    warnings: list[str]
    affected: list[Affected]
    """The stored calls that the discount affects. Their costs stay as they are until they are repriced."""


class DiscountsView(ApiView):
    read_permission = "usage.view_discount"
    write_permission = "usage.change_discount"

    @extend_schema(
        summary="List discounts",
        description="For one tenant: its own and everyone's.",
        parameters=[TENANT, *PAGING],
        responses={200: schema_of(Page[StoredDiscount])},
    )
    def get(self, request: Request) -> Response:
        discounts = Discount.objects.select_related("tenant")
        if tenant := self.chosen_tenant():
            discounts = discounts.filter(Q(tenant=None) | Q(tenant=tenant))
        return Response(page_of(request, discounts, ("id",), _presented))

    @extend_schema(
        summary="Set a discount",
        description=(
            "An empty provider, model or tenant means any. It replaces a discount for the same calls from the same "
            "date. No stored cost changes until it is repriced."
        ),
        request={"application/json": schema_of(SentDiscount)},
        examples=[OpenApiExample("One provider", EXAMPLE, request_only=True)],
        responses={201: schema_of(SavedDiscount)},
    )
    def post(self, request: Request) -> Response:
        sent = sent_object(request, FIELDS)
        with editing(self.caller) as edit:
            discount, warnings = put_discount(edit, sent)
            reply = SavedDiscount(**_fields(discount), warnings=warnings, affected=edit.affected())
        return Response(reply, status=201)


class DiscountView(ApiView):
    write_permission = "usage.delete_discount"

    @extend_schema(summary="Delete a discount", responses={204: None})
    def delete(self, request: Request, id: int) -> Response:
        with editing(self.caller) as edit:
            edit.remove([stored_row(Discount.objects.all(), id)])
        return Response(status=204)


def _presented(discounts: list[Discount]) -> list[StoredDiscount]:
    return [StoredDiscount(**_fields(discount)) for discount in discounts]


def _fields(discount: Discount) -> dict[str, Any]:
    return {
        "id": discount.pk,
        "provider": discount.provider or None,
        "model": discount.model or None,
        "tenant": discount.tenant.slug if discount.tenant else None,
        "percent": discount.percent,
        "effective_from": discount.effective_from,
        "effective_to": discount.effective_to,
    }


urlpatterns = [
    path("discounts", DiscountsView.as_view(), name="api-discounts"),
    path("discounts/<int:id>", DiscountView.as_view(), name="api-discount"),
]
