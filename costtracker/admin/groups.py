"""Groups of logins: what their members may do, for which tenants, and which group of the provider's gets in."""

from typing import Any

from django import forms
from django.contrib import admin, messages
from django.contrib.admin.widgets import FilteredSelectMultiple
from django.contrib.auth import admin as stock
from django.contrib.auth.models import Group
from django.db.models import Count, QuerySet
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.views.decorators.http import require_POST
from unfold.admin import ModelAdmin
from unfold.widgets import UnfoldAdminTextareaWidget, UnfoldAdminTextInputWidget, UnfoldBooleanSwitchWidget

from costtracker.groups import GROUPS
from costtracker.limited_groups import permissions_named, warnings_about, whose_in_words
from usage import values
from usage.access import LIMITABLE, VIEWING
from usage.admin.widgets.fields import CheckedField
from usage.admin.widgets.pages import page
from usage.models import GroupAccess, Tenant

admin.site.unregister(Group)

_LIMITS = ("is_limited", "tenants", "cost_centers")


def _access_of(group: Group) -> GroupAccess:
    return getattr(group, "access", None) or GroupAccess(group=group)


def _lines(text: object) -> list[str]:
    return sorted({values.name(line) for line in str(text).splitlines()} - {""})


class GroupForm(forms.ModelForm):
    is_limited = forms.BooleanField(
        label="Limited to some tenants",
        required=False,
        widget=UnfoldBooleanSwitchWidget,
        help_text="Its permissions then hold for those tenants only. A new group with none chosen may view them.",
    )
    tenants = forms.ModelMultipleChoiceField(
        Tenant.objects.all(), required=False, widget=FilteredSelectMultiple("tenants", is_stacked=False)
    )
    cost_centers = CheckedField(
        _lines,
        label="Cost centres",
        widget=UnfoldAdminTextareaWidget({"rows": 2}),
        help_text="One a line. The group sees whichever tenants are in them at the time.",
    )
    oidc_group = CheckedField(
        values.name,
        label="The provider's group",
        widget=UnfoldAdminTextInputWidget,
        help_text="Whoever signs in through OpenID Connect as a member of that group gets this one.",
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if access := getattr(self.instance, "access", None):
            self.initial.update(
                is_limited=access.is_limited,
                tenants=list(access.tenants.all()),
                cost_centers="\n".join(access.cost_centers),
                oidc_group=access.oidc_group,
            )

    def clean(self) -> dict[str, Any] | None:
        sent = self.cleaned_data
        if not any(name in self.data for name in _LIMITS) and self.initial.get("is_limited"):
            # A script that knows nothing of limits must not lift them.
            raise forms.ValidationError(
                "This group is limited to some tenants, so the form must say whether it stays so."
            )
        if not sent.get("is_limited") and not self.initial.get("is_limited") and any(map(sent.get, _LIMITS)):
            self.add_error("is_limited", "Without this, the group would see every tenant and not only those below.")
        if sent.get("is_limited") and "permissions" in sent:
            self._check_permissions(sent["permissions"])
        return super().clean()

    def _check_permissions(self, chosen: QuerySet[Any]) -> None:
        if not (chosen or self.instance.pk):
            self.cleaned_data["permissions"] = permissions_named(VIEWING)
        elif unusable := chosen.exclude(id__in=permissions_named(LIMITABLE)):
            names = ", ".join(permission.name.removeprefix("Can ") for permission in unusable[:5])
            self.add_error("permissions", f"A limited group cannot have what covers the installation: {names}.")

    def save_access(self) -> GroupAccess:
        access, sent = _access_of(self.instance), self.cleaned_data
        access.is_limited, access.oidc_group = sent["is_limited"], sent["oidc_group"] or ""
        access.cost_centers = (sent["cost_centers"] or []) if access.is_limited else []
        access.save()
        access.tenants.set(sent["tenants"] if access.is_limited else [])
        return access


@admin.register(Group)
class GroupAdmin(stock.GroupAdmin, ModelAdmin):
    """The ready-made groups are read-only, since an upgrade sets them again."""

    form = GroupForm
    list_display = ["name", "purpose", "sees", "providers_group", "members"]
    change_form_outer_after_template = "costtracker/providers_group.html"

    def get_queryset(self, request: HttpRequest) -> QuerySet[Group]:
        groups = super().get_queryset(request).select_related("access").prefetch_related("access__tenants")
        return groups.annotate(member_count=Count("user"))

    def get_fields(self, request: HttpRequest, obj: Group | None = None) -> list[Any]:
        if obj is None or self.has_change_permission(request, obj):
            return ["name", *_LIMITS, "oidc_group", "permissions"]
        return ["name", "purpose", "sees", "providers_group", "permission_names"]

    def has_change_permission(self, request: HttpRequest, obj: Group | None = None) -> bool:
        return super().has_change_permission(request, obj) and not (obj and obj.name in GROUPS)

    def has_delete_permission(self, request: HttpRequest, obj: Group | None = None) -> bool:
        return super().has_delete_permission(request, obj) and not (obj and obj.name in GROUPS)

    def save_related(self, request: HttpRequest, form: Any, formsets: Any, change: bool) -> None:
        super().save_related(request, form, formsets, change)
        warnings = warnings_about(form.save_access())
        if form.initial.get("is_limited") and not form.cleaned_data["is_limited"]:
            warnings.append("The group is no longer limited, so its members see every tenant.")
        for warning in warnings:
            messages.warning(request, warning)

    @admin.display(description="Its members may")
    def purpose(self, group: Group) -> str:
        return GROUPS[group.name][0] if group.name in GROUPS else "Do what its permissions allow."

    @admin.display(description="For")
    def sees(self, group: Group) -> str:
        return whose_in_words(_access_of(group))

    @admin.display(description="The provider's group", empty_value="-")
    def providers_group(self, group: Group) -> str | None:
        return _access_of(group).oidc_group or None

    @admin.display(description="Permissions")
    def permission_names(self, group: Group) -> str:
        return ", ".join(name.removeprefix("Can ") for name in group.permissions.values_list("name", flat=True))

    @admin.display(description="Assigned members", ordering="member_count")
    def members(self, group: Any) -> int:
        return group.member_count


@page("groups/<int:id>/provider/", name="providers-group", permission="auth.change_group")
@require_POST
def name_providers_group(request: HttpRequest, id: int) -> HttpResponse:
    """For a ready-made group, whose own form is read-only."""
    access = _access_of(get_object_or_404(Group, id=id))
    access.oidc_group = values.optional("oidc_group", values.name, request.POST.get("oidc_group")) or ""
    access.save()
    admin.site.get_model_admin(Group).log_change(request, access.group, "Changed the provider's group.")
    messages.success(request, f"The provider's group for {access} is now {access.oidc_group or 'none'}.")
    return redirect("admin:auth_group_change", id)
