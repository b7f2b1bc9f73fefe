from datetime import datetime, time
from decimal import Decimal
from typing import Any, Literal

import msgspec
from django.db.models import Q, QuerySet
from django.urls import path
from drf_spectacular.utils import OpenApiExample, OpenApiParameter, extend_schema
from rest_framework.request import Request
from rest_framework.response import Response

from usage.api.base import ApiView, stored_row
from usage.api.errors import ErrorReply
from usage.api.paging import Page, page_of
from usage.api.schema import PAGING, schema_of
from usage.api.wire import json_body
from usage.errors import BadInput, shown
from usage.metering.tiers import STANDARD, service_tier
from usage.metering.units import RARE_UNITS, USUAL_UNITS
from usage.models import Price
from usage.prices.editing import editing
from usage.prices.names import models_called
from usage.prices.saving import PricesReply, post_prices
from usage.prices.store import current_book
from usage.replies import Reply

EXAMPLE_PRICE = {"provider": "openai", "model": "my-fine-tune", "effectiveFrom": "2026-12-01", "input": 3, "output": 12}
_SOURCES = {"own": False, "catalogue": True}


class _Place(Reply, kw_only=True):
    model: str
    provider: str | None = None
    effective_from: datetime | None = None
    effective_to: datetime | None = None
    tenant: str | None = None
    service_tier: str = STANDARD
    above_input_tokens: int = 0
    window_start: time | None = None
    window_end: time | None = None


# Built from the units, so that a new one needs no change here. A rare rate is left out where it is not set.
_RATES: list[Any] = [
    *((unit, Decimal | None, None) for unit in USUAL_UNITS),
    *((unit, Decimal | msgspec.UnsetType, msgspec.UNSET) for unit in RARE_UNITS),
]
SentPrice = msgspec.defstruct("SentPrice", _RATES, bases=(_Place,), kw_only=True)
StoredPrice = msgspec.defstruct(
    "StoredPrice", [("id", int), ("source", Literal["own", "catalogue"]), *_RATES], bases=(_Place,), kw_only=True
)


class PriceView(ApiView):
    read_permission = "usage.view_price"
    write_permission = "usage.change_price"


class PricesView(PriceView):
    @extend_schema(
        summary="List price rows, your own before the catalogue's",
        description="Token rates are US dollars per million, and `webSearch` per 1,000.",
        parameters=[
            OpenApiParameter("provider"),
            OpenApiParameter("model", description="Any name that a call could use for it."),
            OpenApiParameter("tenant", description="Only this tenant's rows and everyone's."),
            OpenApiParameter("serviceTier"),
            OpenApiParameter("source", enum=list(_SOURCES)),
            *PAGING,
        ],
        responses={200: schema_of(Page[StoredPrice])},  # type: ignore[valid-type]
    )
    def get(self, request: Request) -> Response:
        return Response(page_of(request, self._chosen_prices(), ("from_catalogue", "id"), _presented))

    @extend_schema(
        summary="Set one price row, or an array of them",
        description=(
            "A row replaces your own row for the same model, tenant, date, service tier and threshold. "
            "The valid ones are stored, and the reply lists the rest. No stored cost changes until it is repriced."
        ),
        request={"application/json": schema_of(SentPrice | list[SentPrice])},  # type: ignore[valid-type]
        examples=[OpenApiExample("One price", EXAMPLE_PRICE, request_only=True)],
        responses={200: schema_of(PricesReply), 400: {"anyOf": [schema_of(PricesReply), schema_of(ErrorReply)]}},
    )
    def post(self, request: Request) -> Response:
        body = json_body(request)
        reply = post_prices(body if isinstance(body, list) else [body], self.caller)
        return Response(reply, status=400 if reply.all_rejected else 200)

    def _chosen_prices(self) -> QuerySet[Price]:
        prices = Price.objects.select_related("model", "tenant")
        if tenant := self.chosen_tenant():
            prices = prices.filter(Q(tenant=None) | Q(tenant=tenant))
        provider = self.param("provider")
        if model := self.param("model"):
            prices = prices.filter(model__in=models_called(model, provider or ""))
        elif provider:
            prices = prices.filter(model__provider=current_book().provider(provider, ""))
        if tier := self.param("serviceTier"):
            prices = prices.filter(service_tier=service_tier(tier))
        if source := self.param("source"):
            if source not in _SOURCES:
                raise BadInput(f"must be own or catalogue, not {shown(source)}", "source")
            prices = prices.filter(from_catalogue=_SOURCES[source])
        return prices


class OnePriceView(PriceView):
    write_permission = "usage.delete_price"

    @extend_schema(summary="Delete one of your own price rows", responses={204: None})
    def delete(self, request: Request, id: int) -> Response:
        with editing(self.caller) as edit:
            price = stored_row(Price.objects.all(), id)
            if price.from_catalogue:
                raise BadInput("The catalogue's rows cannot be deleted. Post a price of your own to hide them.")
            edit.remove([price])
        return Response(status=204)


def _presented(prices: list[Price]) -> list[Any]:
    return [
        StoredPrice(
            id=price.pk,
            source="catalogue" if price.from_catalogue else "own",
            provider=price.model.provider,
            model=price.model.name,
            effective_from=price.effective_from,
            effective_to=price.effective_to,
            tenant=price.tenant.slug if price.tenant else None,
            service_tier=price.service_tier,
            above_input_tokens=price.above_input_tokens,
            window_start=price.window_start,
            window_end=price.window_end,
            **price.rates,
        )
        for price in prices
    ]


urlpatterns = [
    path("prices", PricesView.as_view(), name="api-prices"),
    path("prices/<int:id>", OnePriceView.as_view(), name="api-price"),
]
