"""Billing accounts. An admin key can be set here, and never read back."""

from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.utils.html import format_html
from django.views.decorators.http import require_POST
from unfold.admin import ModelAdmin
from unfold.widgets import UnfoldAdminPasswordWidget

from usage.admin.widgets.fields import AdminField, CheckedField, invalid
from usage.admin.widgets.history import HistoryAdmin
from usage.admin.widgets.pages import page
from usage.billing.bills.accounts import SETTINGS, admin_key, base_url, check_key_use, delete_account
from usage.billing.bills.fetching import BillSyncError
from usage.billing.bills.syncing import JOB_KIND, check_key, health_of, parse_since
from usage.billing.tasks import request_sync
from usage.days import local, with_zone
from usage.errors import BadInput
from usage.links import link
from usage.models import BillingAccount
from usage.models.authorship import signed

CHANGE = "usage.change_billingaccount"
ACCOUNT_PAGE = "admin:usage_billingaccount_change"


class AccountForm(forms.ModelForm):
    new_key = CheckedField(
        admin_key,
        label="Admin key",
        widget=UnfoldAdminPasswordWidget(attrs={"autocomplete": "new-password"}),
        help_text="An organisation's admin key, not an API key. It is stored encrypted and never shown again. "
        "Once it is saved, leave this empty to keep it.",
    )
    base_url = AdminField(base_url, label="Base URL", help_text="Only for a proxy. Empty: the provider's own address.")

    def clean_base_url(self) -> str:
        return self.cleaned_data["base_url"] or ""

    def clean(self) -> dict[str, Any]:
        data = self.cleaned_data
        if self.errors:
            return data
        account = self.instance
        account.provider = data.get("provider", account.provider)
        if BillingAccount.objects.filter(provider=account.provider, name=data["name"]).exclude(pk=account.pk).exists():
            raise forms.ValidationError({"name": "This provider already has an account of this name."})
        try:
            check_key_use(account, data["new_key"], data["base_url"])
        except BadInput as error:
            raise forms.ValidationError({"new_key": invalid(BadInput(f"the key {error.reason}"))}) from None
        account.admin_key = data["new_key"] or account.admin_key
        return data


@admin.register(BillingAccount)
class AccountAdmin(HistoryAdmin, ModelAdmin):
    form = AccountForm
    list_display = ["name", "provider", "state", "last_synced"]
    change_form_outer_before_template = "usage/billing/account.html"

    def get_fields(self, request: HttpRequest, obj: BillingAccount | None = None) -> list[str]:
        if obj and not self.has_change_permission(request, obj):
            return ["provider", "name", "base_url", "enabled"]
        return ["provider", "name", "new_key", "base_url", "enabled"]

    def get_readonly_fields(self, request: HttpRequest, obj: BillingAccount | None = None) -> list[str]:
        return ["provider"] if obj else []

    def lookup_allowed(self, lookup: str, value: str, request: HttpRequest | None = None) -> bool:
        """The list has no filters, and a lookup in the URL must not probe the admin key."""
        return False

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **options: Any) -> Any:
        if account := options.get("obj"):
            context |= {"account": account, "health": health_of(account)}
            context["jobs_link"] = link("admin:usage_job_changelist", kind=JOB_KIND)
        return super().render_change_form(request, context, *args, **options)

    def save_model(self, request: HttpRequest, obj: BillingAccount, form: Any, change: bool) -> None:
        # Reverting a deleted account counts as a change too.
        is_stored = BillingAccount.objects.filter(pk=obj.pk).exists()
        if is_stored and form.cleaned_data["new_key"]:
            # The history leaves the key out, so it would show no change.
            signed(obj, "Replaced the admin key")
        obj.save(update_fields=SETTINGS if is_stored else None)

    def delete_model(self, request: HttpRequest, obj: BillingAccount) -> None:
        delete_account(obj, request.user.get_username())

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[BillingAccount]) -> None:
        for account in queryset:
            self.delete_model(request, account)

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """The default would list every day of every bill."""
        return [f"{account}, with the bills that were synced from it" for account in objs], {}, set(), []

    def response_add(self, request: HttpRequest, obj: BillingAccount, post_url_continue: str | None = None) -> Any:
        if "_save" not in request.POST:
            return super().response_add(request, obj, post_url_continue)
        messages.success(request, f"Added {obj}. Test the key, then sync now or leave it to the daily job.")
        return redirect(ACCOUNT_PAGE, obj.pk)

    def state(self, account: BillingAccount) -> str:
        health = health_of(account)
        return format_html('<span class="{}">{}</span>', "ct-bad" if health.needs_attention else "", health.state)

    @admin.display(description=with_zone("last synced"), ordering="synced_at")
    def last_synced(self, account: BillingAccount) -> str:
        return f"{local(account.synced_at):%Y-%m-%d %H:%M}" if account.synced_at else "Never"


@page("billing-accounts/<int:id>/test/", name="billing-account-test", permission=CHANGE)
@require_POST
def test_account(request: HttpRequest, id: int) -> HttpResponse:
    try:
        messages.success(request, check_key(get_object_or_404(BillingAccount, pk=id)))
    except BillSyncError as error:
        messages.error(request, str(error))
    return redirect(ACCOUNT_PAGE, id)


@page("billing-accounts/<int:id>/sync/", name="billing-account-sync", permission=CHANGE)
@require_POST
def sync_account(request: HttpRequest, id: int) -> HttpResponse:
    account, since = get_object_or_404(BillingAccount, pk=id), request.POST.get("since")
    try:
        job = request_sync(account, request.user.get_username(), parse_since(since, "From") if since else None)
    except BadInput as error:
        messages.error(request, str(error))
        return redirect(ACCOUNT_PAGE, id)
    if request.user.has_perm("usage.view_job"):
        return redirect("admin:usage_job_change", job.pk)
    messages.success(request, f"The sync is queued as job {job.pk}.")
    return redirect(ACCOUNT_PAGE, id)
