from django.urls import path
from drf_spectacular.utils import extend_schema
from rest_framework.exceptions import PermissionDenied
from rest_framework.request import Request
from rest_framework.response import Response

from usage.api.base import ApiView
from usage.api.schema import PERIOD, schema_of
from usage.billing.reconciliation import Reconciliation, reconciliation


class ReconciliationView(ApiView):
    @extend_schema(
        summary="Billed against tracked, by day, provider and model",
        description="Only the providers and days that an imported cost export covers are compared.",
        parameters=PERIOD,
        responses={200: schema_of(Reconciliation)},
    )
    def get(self, request: Request) -> Response:
        if self.bound_tenant:
            raise PermissionDenied(
                "A provider's bill covers all tenants, so a key that is bound to one cannot read it."
            )
        return Response(reconciliation(self.period()))


urlpatterns = [path("reports/reconciliation", ReconciliationView.as_view())]
