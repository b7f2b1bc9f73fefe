from decimal import Decimal

from django.urls import path
from drf_spectacular.utils import OpenApiExample, extend_schema
from msgspec import UNSET, UnsetType
from rest_framework.request import Request
from rest_framework.response import Response

from usage import values
from usage.api.base import ApiView
from usage.api.paging import Page, page_of
from usage.api.schema import PAGING, schema_of
from usage.api.wire import sent_object
from usage.billing.statements.closing import markup_percent
from usage.currencies import currency_code, currency_warnings
from usage.errors import BadInput
from usage.formatting import USD
from usage.models import Tenant
from usage.models.authorship import signed
from usage.replies import Reply


class TenantReply(Reply):
    slug: str
    name: str
    markup_percent: Decimal
    cost_center: str | UnsetType = UNSET
    currency: str | UnsetType = UNSET
    """That of its statements. Left out for US dollars."""


class TenantChange(Reply):
    name: str | UnsetType = UNSET
    markup_percent: Decimal | UnsetType = UNSET
    """The markup that open statements add to the cost. A closed statement keeps its own."""
    cost_center: str | UnsetType | None = UNSET
    currency: str | UnsetType | None = UNSET


class TenantsView(ApiView):
    read_permission = "usage.view_tenant"
    for_limited_logins = True

    @extend_schema(
        operation_id="tenants_list",
        summary="List tenants",
        parameters=PAGING,
        responses={200: schema_of(Page[TenantReply])},
    )
    def get(self, request: Request) -> Response:
        return Response(page_of(request, self.reach.tenants(), ("slug",), lambda page: list(map(_reply, page))))


class TenantView(ApiView):
    read_permission = "usage.view_tenant"
    write_permission = "usage.change_tenant"
    for_limited_logins = True

    @extend_schema(summary="One tenant", responses={200: schema_of(TenantReply)})
    def get(self, request: Request, slug: str) -> Response:
        return Response(_reply(self._stored(slug)))

    @extend_schema(
        summary="Change a tenant's name, markup, cost centre or currency",
        request={"application/json": schema_of(TenantChange)},
        examples=[OpenApiExample("A markup", {"markupPercent": 20}, request_only=True)],
        responses={200: schema_of(TenantReply)},
    )
    def patch(self, request: Request, slug: str) -> Response:
        tenant = self._stored(slug)
        sent = sent_object(request, ("slug", "name", "markupPercent", "costCenter", "currency"))
        if sent.get("slug", slug) not in (slug, tenant.slug):
            raise BadInput("cannot be changed here; rename a tenant with merge_tenants", "slug")
        changed = []
        if "name" in sent:
            tenant.name = values.optional("name", values.name, sent["name"]) or ""
            changed.append("name")
        if "markupPercent" in sent:
            tenant.markup_percent = values.required("markupPercent", markup_percent, sent["markupPercent"])
            changed.append("markup_percent")
        if "costCenter" in sent:
            tenant.cost_center = values.optional("costCenter", values.name, sent["costCenter"]) or ""
            changed.append("cost_center")
        if "currency" in sent:
            tenant.currency = values.optional("currency", currency_code, sent["currency"]) or USD
            changed.append("currency")
            self.warn(*currency_warnings(tenant.currency))
        signed(tenant, self.caller).save(update_fields=changed)
        return Response(_reply(tenant, with_currency="currency" in sent))

    def _stored(self, slug: str) -> Tenant:
        """Read the tenant again, since the copy that came with the API key may be stale."""
        return Tenant.objects.get(pk=self.tenant(slug).pk)


def _reply(tenant: Tenant, with_currency: bool = False) -> TenantReply:
    currency = tenant.currency if with_currency or tenant.currency != USD else UNSET
    return TenantReply(tenant.slug, tenant.name, tenant.markup_percent, tenant.cost_center or UNSET, currency)


urlpatterns = [
    path("tenants", TenantsView.as_view()),
    path("tenants/<str:slug>", TenantView.as_view()),
]
