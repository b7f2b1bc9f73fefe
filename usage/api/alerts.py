from datetime import datetime

from django.db.models import QuerySet
from django.urls import path
from drf_spectacular.utils import OpenApiParameter, extend_schema
from rest_framework.exceptions import NotFound
from rest_framework.request import Request
from rest_framework.response import Response

from usage import values
from usage.access import rows_of
from usage.alerts.raising import acknowledge
from usage.alerts.rights import alerts_within
from usage.api.base import ApiView
from usage.api.paging import Page, page_of
from usage.api.schema import PAGING, TENANT, schema_of
from usage.models import Alert
from usage.models.alerts import Kind, Severity
from usage.replies import Reply

_CHOICES = {"kind": Kind.values, "severity": Severity.values}


class StoredAlert(Reply):
    id: int
    kind: str
    severity: str
    tenant: str | None
    message: str
    link: str
    created_at: datetime
    acknowledged_at: datetime | None
    ended_at: datetime | None = None


class AlertsView(ApiView):
    read_permission = "usage.view_alert"
    for_limited_logins = True

    @extend_schema(
        summary="List alerts, newest first",
        parameters=[
            TENANT,
            *(OpenApiParameter(name, enum=choices) for name, choices in _CHOICES.items()),
            OpenApiParameter("acknowledged", bool),
            *PAGING,
        ],
        responses={200: schema_of(Page[StoredAlert])},
    )
    def get(self, request: Request) -> Response:
        return Response(page_of(request, self._chosen_alerts(), ("-id",), lambda found: list(map(_stored, found))))

    def _chosen_alerts(self) -> QuerySet[Alert]:
        alerts = alerts_within(Alert.objects.select_related("tenant"), self.reach)
        if self.reach.is_limited:
            alerts = rows_of(alerts, self.whose())
        elif slug := self.chosen_slug():
            alerts = alerts.filter(tenant__slug=slug)
        for name, choices in _CHOICES.items():
            if value := self.choice(name, choices):
                alerts = alerts.filter(**{name: value})
        acknowledged = values.optional("acknowledged", values.boolean, self.param("acknowledged"))
        return alerts if acknowledged is None else alerts.filter(acknowledged_at__isnull=not acknowledged)


class AcknowledgeView(ApiView):
    write_permission = "usage.change_alert"
    for_limited_logins = True

    @extend_schema(summary="Acknowledge an alert", request=None, responses={200: schema_of(StoredAlert)})
    def post(self, request: Request, id: int) -> Response:
        alerts = alerts_within(Alert.objects.select_related("tenant"), self.reach).filter(pk=id)
        acknowledge(alerts, self.caller)
        if alert := alerts.first():
            return Response(_stored(alert))
        raise NotFound("There is no such alert.")


def _stored(alert: Alert) -> StoredAlert:
    return StoredAlert(
        id=alert.id,
        kind=alert.kind,
        severity=alert.severity,
        tenant=alert.tenant.slug if alert.tenant else None,
        message=alert.message,
        link=alert.url,
        created_at=alert.created_at,
        acknowledged_at=alert.acknowledged_at,
        ended_at=alert.ended_at,
    )


urlpatterns = [
    path("alerts", AlertsView.as_view(), name="api-alerts"),
    path("alerts/<int:id>/acknowledge", AcknowledgeView.as_view()),
]
