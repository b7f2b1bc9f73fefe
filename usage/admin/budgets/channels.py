"""Alert channels. A channel's URL can be set here, and never read back."""

from collections.abc import Iterable
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db.models import Count, OuterRef, QuerySet, Subquery
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils.html import format_html
from django.views.decorators.http import require_POST
from unfold.decorators import action
from unfold.widgets import UnfoldAdminPasswordWidget

from usage.admin.widgets.pages import TenantPickerAdmin, page
from usage.alerts.delivering import Destination, from_environment, send_tests
from usage.alerts.sending import service_of
from usage.encryption import UnreadableSecret
from usage.errors import BadInput
from usage.links import link
from usage.models import Channel, Delivery


class ChannelForm(forms.ModelForm):
    new_url = forms.CharField(
        label="URL",
        max_length=2000,
        widget=UnfoldAdminPasswordWidget(attrs={"autocomplete": "new-password"}),
        help_text="A webhook's https:// address (Slack's, Discord's or your own), tgram://BOT_TOKEN/CHAT_ID, "
        "mailtos://USER:PASSWORD@HOST?to=ADDRESS, or any other that Apprise knows. It is never shown again.",
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.pk:
            self.fields["new_url"].required = False
            self.fields["new_url"].help_text += " Leave it empty to keep the present one."

    def clean_new_url(self) -> str:
        if url := self.cleaned_data["new_url"]:
            try:
                service_of(url)
            except BadInput as error:
                raise forms.ValidationError(error.reason) from None
            self.instance.url = url
        return url


@admin.register(Channel)
class ChannelAdmin(TenantPickerAdmin):
    form = ChannelForm
    list_display = ["name", "service", "tenant", "minimum_severity", "summary", "enabled", "health"]
    list_select_related = ["tenant"]
    list_before_template = "usage/budgets/channel_environment.html"
    ordering = ["name"]
    actions = ["send_test"]
    actions_submit_line = ["save_and_test"]

    def get_fields(self, request: HttpRequest, obj: Channel | None = None) -> list[str]:
        url = ["new_url"] if obj is None or self.has_change_permission(request, obj) else []
        return ["name", *url, "tenant", "minimum_severity", "summary", "enabled"]

    def save_model(self, request: HttpRequest, obj: Channel, form: Any, change: bool) -> None:
        if {"summary", "enabled"} & set(form.changed_data):
            # It is not owed the periods in which it took none.
            obj.summarised_until = None
        super().save_model(request, obj, form, change)

    def lookup_allowed(self, lookup: str, value: str, request: HttpRequest | None = None) -> bool:
        """The list has no filters, and one on the URL would give it away letter by letter."""
        return False

    def get_queryset(self, request: HttpRequest) -> QuerySet[Channel]:
        waiting = Delivery.objects.filter(channel=OuterRef("id"), due_at__isnull=False)
        return (
            super()
            .get_queryset(request)
            .annotate(
                waiting=Subquery(waiting.values("channel").annotate(count=Count("id")).values("count")),
                failure=Subquery(waiting.exclude(error="").order_by("-id").values("error")[:1]),
            )
        )

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> tuple[Any, ...]:
        """The default would list the channels' deliveries, which can be thousands."""
        return [str(channel) for channel in objs], {"alert channels": len(objs)}, set(), []

    def changelist_view(self, request: HttpRequest, extra_context: dict[str, Any] | None = None) -> HttpResponse:
        services = [_service_name(destination.url) for destination in from_environment()]
        return super().changelist_view(request, {**(extra_context or {}), "environment_services": services})

    def service(self, channel: Channel) -> str:
        return _service_name(channel.url)

    @admin.display(description="deliveries")
    def health(self, channel: Any) -> str:
        deliveries = link("admin:usage_delivery_changelist", channel__id__exact=channel.id)
        text = f"{channel.waiting:,} waiting" if channel.waiting else "None waiting"
        line = '<a class="ct-link" href="{}">{}</a> <span class="ct-bad">{}</span>'
        return format_html(line, deliveries, text, channel.failure or "")

    @admin.action(description="Send test", permissions=["change"])
    def send_test(self, request: HttpRequest, channels: QuerySet[Channel]) -> None:
        _test(request, map(Destination.of, channels))

    @action(description="Save and send test", permissions=["change"])
    def save_and_test(self, request: HttpRequest, channel: Channel) -> None:
        _test(request, [Destination.of(channel)])


@page("alert-urls/test/", name="test-alert-urls", permission="usage.change_channel")
@require_POST
def send_test_to_environment(request: HttpRequest) -> HttpResponse:
    _test(request, from_environment())
    return redirect("admin:usage_channel_changelist")


def _test(request: HttpRequest, chosen: Iterable[Destination]) -> None:
    for destination, error in send_tests(chosen):
        if error:
            messages.error(request, f"The test did not reach {destination.name}: {error}")
        else:
            messages.success(request, f"Sent a test to {destination.name}.")


def _service_name(url: str) -> str:
    if isinstance(url, UnreadableSecret):
        return "Enter the URL again"
    try:
        return str(service_of(url).service_name)
    except BadInput:
        return "Not understood"
