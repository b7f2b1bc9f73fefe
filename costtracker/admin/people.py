"""Logins."""

from typing import Any

from django.conf import settings
from django.contrib import admin
from django.contrib.auth import admin as stock
from django.contrib.auth.models import Group, User
from django.db.models import QuerySet
from django.forms import ModelMultipleChoiceField
from django.http import HttpRequest
from django.utils.text import Truncator
from unfold.admin import ModelAdmin
from unfold.forms import AdminPasswordChangeForm, UserChangeForm, UserCreationForm
from unfold.widgets import UnfoldAdminCheckboxSelectMultipleWidget

from costtracker.groups import GROUPS
from costtracker.limited_groups import whose_in_words
from usage.db.locks import lock_until_commit

admin.site.unregister(User)
# A user here is an id on a call. A proxy model would change these pages' addresses and permissions.
User._meta.verbose_name, User._meta.verbose_name_plural = "login", "logins"

_FULL_ACCESS = ("is_active", "is_staff", "is_superuser")
_FROM_THE_PROVIDER = ["known_as", "named_groups", "granted_groups"]
_LAST_SUPERUSER = "This is the only superuser who can log in, so nobody could undo that. Make another one first."


class GroupsField(ModelMultipleChoiceField):
    widget = UnfoldAdminCheckboxSelectMultipleWidget

    def label_from_instance(self, group: Any) -> str:
        if group.name in GROUPS:
            return f"{group.name}: {GROUPS[group.name][0]}"
        if hasattr(group, "access") and group.access.is_limited:
            return f"{group.name}: For {Truncator(whose_in_words(group.access)).chars(100)}."
        return group.name


class AccessForm(UserChangeForm):
    def clean(self) -> dict[str, Any]:
        for name in _FULL_ACCESS:
            if self.cleaned_data.get(name) is False and _is_last_superuser(self.instance):
                self.add_error(name, _LAST_SUPERUSER)
        return super().clean()


def _is_last_superuser(user: User) -> bool:
    # Without the lock, two superusers could be removed at once, each relying on the other.
    lock_until_commit("superusers")
    superusers = User.objects.filter(**dict.fromkeys(_FULL_ACCESS, True))
    return [each for each in superusers if each == user or each.has_usable_password()] == [user]


@admin.register(User)
class UserAdmin(stock.UserAdmin, ModelAdmin):
    """Only a superuser may make or change a superuser, who can run any code through a schedule."""

    form = AccessForm
    add_form = UserCreationForm
    change_password_form = AdminPasswordChangeForm
    list_display = ["username", "email", "group_names", "is_active", "last_login"]
    list_filter = ["groups", "is_superuser", "is_active"]
    filter_horizontal = ["user_permissions"]
    add_fieldsets = [(None, {"fields": ["username", "password1", "password2", "groups"]})]
    fieldsets = [
        (None, {"fields": ["username", "password", "first_name", "last_name", "email", "last_login"]}),
        ("Access", {"fields": ["groups", "is_active", "is_staff", "is_superuser"]}),
        ("Single permissions", {"fields": ["user_permissions"], "classes": ["collapse"]}),
    ]

    def get_queryset(self, request: HttpRequest) -> QuerySet[User]:
        return super().get_queryset(request).prefetch_related("groups").select_related("identity")

    def get_readonly_fields(self, request: HttpRequest, obj: User | None = None) -> list[str]:
        shown_only = ["last_login", *_FROM_THE_PROVIDER]
        return shown_only if request.user.is_superuser else [*shown_only, "is_superuser"]

    def get_fieldsets(self, request: HttpRequest, obj: User | None = None) -> Any:
        fieldsets = super().get_fieldsets(request, obj)
        if hasattr(obj, "identity"):
            return [*fieldsets, ("Company sign-in", {"fields": _FROM_THE_PROVIDER})]
        return fieldsets

    def get_list_display(self, request: HttpRequest) -> Any:
        return [*self.list_display, "named_groups"] if settings.OIDC.issuer else self.list_display

    def has_change_permission(self, request: HttpRequest, obj: User | None = None) -> bool:
        return super().has_change_permission(request, obj) and _outranks(request, obj)

    def has_delete_permission(self, request: HttpRequest, obj: User | None = None) -> bool:
        return super().has_delete_permission(request, obj) and _outranks(request, obj) and obj != request.user

    def formfield_for_dbfield(self, db_field: Any, request: HttpRequest, **options: Any) -> Any:
        if db_field.name == "groups":
            groups = Group.objects.select_related("access").prefetch_related("access__tenants")
            return GroupsField(groups.order_by("id"), required=False)
        return super().formfield_for_dbfield(db_field, request, **options)

    def save_model(self, request: HttpRequest, obj: User, form: Any, change: bool) -> None:
        # A new user is staff, since logging in to the admin is all that users are for.
        obj.is_staff = obj.is_staff or not change
        super().save_model(request, obj, form, change)

    @admin.display(description="Groups")
    def group_names(self, user: User) -> str:
        return ", ".join(["Superuser"] * user.is_superuser + [group.name for group in user.groups.all()])

    @admin.display(description="Known as")
    def known_as(self, user: Any) -> str:
        return str(user.identity)

    @admin.display(description="The provider's groups")
    def named_groups(self, user: User) -> str:
        """As of the last sign-in."""
        return ", ".join(user.identity.oidc_groups) if hasattr(user, "identity") else ""

    @admin.display(description="Which give the groups")
    def granted_groups(self, user: Any) -> str:
        granted = Group.objects.filter(access__oidc_group__in=user.identity.oidc_groups).order_by("name")
        return ", ".join(map(str, granted)) or "None"


def _outranks(request: HttpRequest, user: User | None) -> bool:
    return request.user.is_superuser or not (user and user.is_superuser)
