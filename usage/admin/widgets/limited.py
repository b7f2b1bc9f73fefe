"""Opening a model's pages to limited logins."""

from typing import Any

from django.contrib.auth import get_permission_codename
from django.core.exceptions import PermissionDenied
from django.db.models import QuerySet
from django.http import Http404, HttpRequest, HttpResponse
from unfold.admin import ModelAdmin

from usage.access import Reach, reach_of, rows_of
from usage.admin.widgets.history import HistoryAdmin


class LimitedAdmin(ModelAdmin):
    """A limited login may view its tenants' rows here. Every other ModelAdmin is closed to it."""

    def rows_within(self, rows: QuerySet[Any], reach: Reach) -> QuerySet[Any]:
        return rows_of(rows, reach)

    def reach(self, request: HttpRequest, *actions: str) -> Reach:
        """The tenants for which the login may do any of these. As in Django, whoever may change a row may view it."""
        names = [get_permission_codename(action, self.opts) for action in actions or ("view", "change")]
        return reach_of(request.user, *(f"{self.opts.app_label}.{name}" for name in names))

    def reach_of_rows(self, request: HttpRequest) -> Reach:
        """Django lets a login delete a row that it may not view."""
        reach = self.reach(request)
        return self.reach(request, "delete") if reach.is_empty else reach

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        return self.rows_within(super().get_queryset(request), self.reach_of_rows(request))

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return not self.reach(request).is_empty

    def history_view(self, request: HttpRequest, object_id: str, extra_context: Any = None) -> HttpResponse:
        if not self.has_view_permission(request):
            raise PermissionDenied
        return super().history_view(request, object_id, extra_context)


class LimitedHistoryAdmin(LimitedAdmin, HistoryAdmin):
    """A limited login may read what has changed in its rows. It can neither open nor revert to an earlier version."""

    def versions_within(self, versions: QuerySet[Any], reach: Reach) -> QuerySet[Any]:
        return self.rows_within(versions, reach)

    def get_history_queryset(self, request: HttpRequest, *arguments: Any) -> QuerySet[Any]:
        return self.versions_within(super().get_history_queryset(request, *arguments), self.reach(request))

    def history_view(self, request: HttpRequest, object_id: str, extra_context: Any = None) -> HttpResponse:
        reach = self.reach(request)
        if reach.is_limited and not reach.is_empty and self.get_object(request, object_id) is None:
            raise Http404
        return super().history_view(request, object_id, {"is_limited": reach.is_limited, **(extra_context or {})})

    def history_form_view(
        self, request: HttpRequest, object_id: str, version_id: str, extra_context: dict[str, Any] | None = None
    ) -> HttpResponse:
        actions = ["change"] if request.method == "POST" else []
        if self.reach(request, *actions).is_limited:
            raise PermissionDenied
        return super().history_form_view(request, object_id, version_id, extra_context)
