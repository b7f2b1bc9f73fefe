from decimal import Decimal

from django.urls import path
from drf_spectacular.utils import OpenApiExample, OpenApiParameter, extend_schema
from rest_framework.request import Request
from rest_framework.response import Response

from usage import currencies, values
from usage.api.base import ApiView
from usage.api.paging import Page, page_of
from usage.api.schema import PAGING, schema_of
from usage.api.wire import sent_object
from usage.models import ExchangeRate
from usage.replies import Reply

EXAMPLE = {"currency": "EUR", "month": "2026-11", "perUsd": 0.92}


class RateReply(Reply):
    currency: str
    month: str
    per_usd: Decimal


class RatesView(ApiView):
    read_permission = "usage.view_exchangerate"
    write_permission = "usage.change_exchangerate"

    @extend_schema(
        summary="List exchange rates, the latest month first",
        parameters=[OpenApiParameter("currency"), *PAGING],
        responses={200: schema_of(Page[RateReply])},
    )
    def get(self, request: Request) -> Response:
        rates = ExchangeRate.objects.all()
        if currency := values.optional("currency", currencies.currency_code, self.param("currency")):
            rates = rates.filter(currency=currency)
        return Response(page_of(request, rates, ("-month", "currency"), lambda page: list(map(_reply, page))))

    @extend_schema(
        summary="Set what one US dollar is worth in a currency",
        description="It replaces that month's rate, and holds until a later month's.",
        request={"application/json": schema_of(RateReply)},
        examples=[OpenApiExample("Euros", EXAMPLE, request_only=True)],
        responses={201: schema_of(RateReply)},
    )
    def post(self, request: Request) -> Response:
        rate = currencies.put_rate(sent_object(request, currencies.FIELDS), self.caller)
        self.warn(*currencies.rate_warnings(rate))
        return Response(_reply(rate), status=201)


def _reply(rate: ExchangeRate) -> RateReply:
    return RateReply(rate.currency, f"{rate.month:%Y-%m}", rate.per_usd)


urlpatterns = [path("exchange-rates", RatesView.as_view())]
