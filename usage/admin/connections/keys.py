"""API keys: made here, shown once, and revoked here."""

from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db.models import F, QuerySet
from django.http import HttpRequest, HttpResponse
from django.template.defaultfilters import pluralize
from django.utils import timezone
from unfold.admin import ModelAdmin
from unfold.widgets import UnfoldAdminCheckboxSelectMultipleWidget

from usage.admin.widgets.fields import CheckedField
from usage.admin.widgets.pages import render_page
from usage.admin.widgets.sent_forms import mark_as_carried_out
from usage.days import day_of
from usage.keys import checked_user, customers_page
from usage.links import link
from usage.models import ApiKey
from usage.models.keys import KeyScope


def mark_key_as_made(request: HttpRequest, key: ApiKey, location: str) -> None:
    message = f"The key “{key.name}” was shown only once. If you did not copy it, revoke it and make another."
    mark_as_carried_out(request, location, message)


class NewKeyForm(forms.ModelForm):
    scopes = forms.MultipleChoiceField(
        choices=KeyScope.choices,
        widget=UnfoldAdminCheckboxSelectMultipleWidget,
        error_messages={"required": "Choose at least one scope."},
    )

    def clean_end_user(self) -> str:
        return CheckedField(checked_user).clean(self.cleaned_data["end_user"]) or ""


@admin.register(ApiKey)
class ApiKeyAdmin(ModelAdmin):
    list_display = ["name", "key", "allows", "tenant", "end_user", "created_at", "last_used_at", "state"]
    list_filter = [("revoked_at", admin.EmptyFieldListFilter), ("tenant", admin.RelatedOnlyFieldListFilter)]
    list_select_related = ["tenant"]
    ordering = [F("revoked_at").desc(nulls_first=True), "-created_at"]
    search_fields = ["name", "prefix", "tenant__slug", "end_user"]
    change_form_outer_after_template = "usage/connections/key_revoke.html"
    actions = ["revoke"]

    def get_fields(self, request: HttpRequest, obj: ApiKey | None = None) -> list[str]:
        return ["name", *self.get_readonly_fields(request, obj)] if obj else ["name", "scopes", "tenant", "end_user"]

    def get_readonly_fields(self, request: HttpRequest, obj: ApiKey | None = None) -> list[str]:
        """A key's scopes, tenant and user are fixed, so that whoever holds it never gains rights unnoticed."""
        return ["key", "allows", "tenant", "end_user", "created_at", "last_used_at", "state"] if obj else []

    def get_form(self, request: HttpRequest, obj: ApiKey | None = None, change: bool = False, **options: Any) -> Any:
        return super().get_form(request, obj, change, **options | ({} if obj else {"form": NewKeyForm}))

    def get_actions(self, request: HttpRequest) -> dict[str, Any]:
        return {name: action for name, action in super().get_actions(request).items() if name == "revoke"}

    @admin.display(ordering="prefix")
    def key(self, key: ApiKey) -> str:
        return f"{key.prefix}…"

    @admin.display(description="Scopes")
    def allows(self, key: ApiKey) -> str:
        return ", ".join(key.scopes)

    @admin.display(ordering="revoked_at")
    def state(self, key: ApiKey) -> str:
        return f"Revoked on {day_of(key.revoked_at)}" if key.revoked_at else "Active"

    def save_model(self, request: HttpRequest, obj: Any, form: forms.ModelForm, change: bool) -> None:
        if change:
            # Writing every field could undo a revocation made meanwhile.
            obj.save(update_fields=["name"])
        else:
            obj.secret = obj.issue()

    def response_add(self, request: HttpRequest, obj: Any, post_url_continue: str | None = None) -> HttpResponse:
        """Show the secret on a page. A message would leave it in a cookie or in the session."""
        mark_key_as_made(request, obj, link("admin:usage_apikey_changelist"))
        context = {"key": obj, "secret": obj.secret, "crumbs": [("API keys", link("admin:usage_apikey_changelist"))]}
        if obj.is_customers:
            context["page"] = customers_page(obj.secret, f"{request.scheme}://{request.get_host()}")
        return render_page(request, "usage/connections/key_made.html", obj.name, context)

    @admin.action(description="Revoke the selected keys", permissions=["change"])
    def revoke(self, request: HttpRequest, queryset: QuerySet[ApiKey]) -> None:
        keys = list(queryset.filter(revoked_at=None))
        ApiKey.objects.filter(pk__in=[key.pk for key in keys]).update(revoked_at=timezone.now())
        for key in keys:
            self.log_change(request, key, "Revoked.")
        messages.success(request, f"Revoked {len(keys)} key{pluralize(len(keys))}.")
