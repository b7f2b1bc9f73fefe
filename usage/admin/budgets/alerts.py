from collections import Counter
from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.html import format_html, format_html_join
from unfold.admin import ModelAdmin
from unfold.decorators import display

from usage.access import Reach, rows_of
from usage.admin.widgets.limited import LimitedAdmin
from usage.alerts.delivering import retry
from usage.alerts.raising import acknowledge
from usage.alerts.rights import alerts_within
from usage.formatting import counted
from usage.links import link
from usage.models import Alert, Delivery
from usage.models.alerts import Severity

_STATE_STYLES = {"delivered": "ct-good", "waiting": "ct-muted", "retrying": "ct-warn", "given up": "ct-bad"}


class _RecordAdmin(ModelAdmin):
    """A list of records that no form edits. The change permission allows only its actions."""

    show_full_result_count = False
    ordering = ["-id"]

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_act_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return super().has_change_permission(request)


class _YesNoFilter(admin.SimpleListFilter):
    field: str

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [("no", "No"), ("yes", "Yes")]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        return queryset.filter(**{f"{self.field}__isnull": self.value() == "no"}) if self.value() else queryset


class AcknowledgedFilter(_YesNoFilter):
    title = parameter_name = "acknowledged"
    field = "acknowledged_at"


class DeliveredFilter(_YesNoFilter):
    title = parameter_name = "delivered"
    field = "delivered_at"


class TenantFilter(admin.RelatedFieldListFilter):
    def field_choices(self, field: Any, request: HttpRequest, model_admin: Any) -> list[Any]:
        return list(model_admin.reach(request).slugs_by_id().items())

    def has_output(self) -> bool:
        """Django drops a filter that has nothing to choose from, and then ignores it in the URL."""
        return True


_OF_CHANNELS = ("sent", "sent_to")


@admin.register(Alert)
class AlertAdmin(LimitedAdmin, _RecordAdmin):
    list_display = ["created_at", "level", "kind", "tenant", "what", "sent", "acknowledged_by"]
    list_filter = [AcknowledgedFilter, "severity", "kind", ("tenant", TenantFilter)]
    list_select_related = ["tenant"]
    search_fields = ["message"]
    actions = ["acknowledge"]
    fields = ["what", "kind", "level", "tenant", "created_at", "sent_to", "acknowledged_at", "acknowledged_by"]
    readonly_fields = fields
    change_form_outer_after_template = "usage/budgets/alert_acknowledge.html"

    def rows_within(self, rows: QuerySet[Alert], reach: Reach) -> QuerySet[Alert]:
        return alerts_within(rows, reach)

    def has_act_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return not self.reach(request, "change").is_empty

    def get_list_display(self, request: HttpRequest) -> list[str]:
        return self._shown(request, self.list_display)

    def get_fields(self, request: HttpRequest, obj: Alert | None = None) -> list[str]:
        return self._shown(request, self.fields)

    def _shown(self, request: HttpRequest, names: list[str]) -> list[str]:
        """Channels belong to the installation."""
        return [name for name in names if name not in _OF_CHANNELS] if self.reach(request).is_limited else names

    def get_queryset(self, request: HttpRequest) -> QuerySet[Alert]:
        return super().get_queryset(request).prefetch_related("deliveries__channel")

    @admin.action(description="Acknowledge", permissions=["act"])
    def acknowledge(self, request: HttpRequest, alerts: QuerySet[Alert]) -> None:
        count = acknowledge(rows_of(alerts, self.reach(request, "change")), request.user.get_username())
        self.message_user(request, f"Acknowledged {counted(count, 'alert')}.")

    @display(description="severity", label={Severity.WARNING: "warning", Severity.CRITICAL: "danger"})
    def level(self, alert: Alert) -> str:
        return alert.severity

    @admin.display(description="message")
    def what(self, alert: Alert) -> str:
        look = format_html(' <a class="ct-link" href="{}">Look into it</a>', alert.path) if alert.link else ""
        return format_html('<span class="ct-wrap">{}{}</span>', alert.message, look)

    @admin.display(description="delivery")
    def sent(self, alert: Alert) -> str:
        states = Counter(delivery.state for delivery in alert.deliveries.all())
        parts = ((_STATE_STYLES[state], count, state) for state, count in states.items())
        return format_html_join(", ", '<span class="{}">{} {}</span>', parts) or _unsent(alert)

    @admin.display(description="delivery")
    def sent_to(self, alert: Alert) -> str:
        lines = (
            (link("admin:usage_delivery_change", one.id), one.destination, _STATE_STYLES[one.state], one.state, error)
            for one in alert.deliveries.all()
            for error in ["" if one.delivered_at else one.error]
        )
        line = '<p><a class="ct-link" href="{}">{}</a>: <span class="{}">{}.</span> {}</p>'
        return format_html_join("", line, lines) or _unsent(alert)


def _unsent(alert: Alert) -> str:
    return "No channel" if alert.routed else "Waiting"


@admin.register(Delivery)
class DeliveryAdmin(_RecordAdmin):
    list_display = ["alert", "destination", "state", "attempts", "delivered_at", "due_at", "error"]
    list_filter = [DeliveredFilter, "channel"]
    list_select_related = ["alert__tenant", "channel"]
    actions = ["retry_now"]
    fields = readonly_fields = list_display

    @admin.action(description="Retry now", permissions=["act"])
    def retry_now(self, request: HttpRequest, deliveries: QuerySet[Delivery]) -> None:
        self.message_user(request, f"{retry(deliveries):,} will be tried again in a moment.")
