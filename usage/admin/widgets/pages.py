"""What the admin's own pages are built on: their routes, their errors, and lists that cannot be edited."""

import re
from collections.abc import Callable
from functools import wraps
from typing import Any

from django.contrib import admin
from django.contrib.admin.widgets import AutocompleteSelect
from django.core.exceptions import PermissionDenied
from django.http import Http404, HttpRequest, HttpResponse
from django.template.response import TemplateResponse
from django.urls import URLPattern, path
from unfold.admin import ModelAdmin

from usage.access import VIEWING, reach_of
from usage.admin.widgets.choices import refused_choices
from usage.errors import BadInput

View = Callable[..., HttpResponse]

urlpatterns: list[URLPattern] = []
permissions: dict[str, str] = {}
"""The permission that each page needs, by the page's name."""
_for_limited_logins: set[str] = set()


def page(route: str, *, name: str, permission: str, for_limited_logins: bool = False) -> Callable[[View], View]:
    """Serve a view at /admin/<route>, to staff who have the permission. Bad input is shown as a message.

    A view that is `for_limited_logins` must keep to the tenants that `usage.access.reach_of` gives.
    """

    def register(view: View) -> View:
        @wraps(view)
        def checked(request: HttpRequest, **arguments: Any) -> HttpResponse:
            if not may_open(request.user, name):
                raise PermissionDenied
            return showing_bad_input(view)(request, **arguments)

        urlpatterns.append(path(route, admin.site.admin_view(checked), name=name))
        permissions[name] = permission
        if for_limited_logins:
            _for_limited_logins.add(name)
        return view

    return register


def may_open(user: Any, name: str) -> bool:
    return reach_of(user, permissions[name]).is_enough(name in _for_limited_logins)


def showing_bad_input(view: View) -> View:
    @wraps(view)
    def guarded(request: HttpRequest, **arguments: Any) -> HttpResponse:
        try:
            return view(request, **arguments)
        except BadInput as error:
            context: dict[str, Any] = {"error": error}
            if request.method == "GET" and error.field and request.GET:
                context["form"] = refused_choices(request.GET, error, reach_of(request.user, *VIEWING))
            return render_page(request, "usage/widgets/bad_input.html", "That did not work", context, status=400)

    return guarded


def render_page(
    request: HttpRequest, template: str, title: str, context: dict[str, Any], status: int = 200
) -> TemplateResponse:
    """Render an admin page, whose template must extend usage/widgets/page.html."""
    request.current_app = admin.site.name
    return TemplateResponse(
        request, template, {**admin.site.each_context(request), "title": title, **context}, status=status
    )


def viewed_row(model_admin: ModelAdmin, request: HttpRequest, object_id: str) -> Any:
    """The row of a page that takes the place of one of Django's, and so must make its checks."""
    if not model_admin.has_view_permission(request):
        raise PermissionDenied
    if (row := model_admin.get_object(request, object_id)) is None:
        raise Http404
    return row


class ReadOnlyAdmin(ModelAdmin):
    """An admin for rows that only the product writes."""

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False


class _TenantPicker(AutocompleteSelect):
    def optgroups(self, name: str, value: Any, attrs: Any = None) -> Any:
        """Django's own fails on a value that is no number, such as a slug in the URL."""
        return super().optgroups(name, [each for each in value if re.fullmatch("[0-9]+", each)], attrs)


class TenantPickerAdmin(ModelAdmin):
    """An admin whose rows may name a tenant."""

    autocomplete_fields = ["tenant"]

    def formfield_for_foreignkey(self, db_field: Any, request: HttpRequest, **options: Any) -> Any:
        if db_field.name == "tenant":
            options["widget"] = _TenantPicker(db_field, self.admin_site, {"aria-label": "Tenant"})
        return super().formfield_for_foreignkey(db_field, request, **options)
