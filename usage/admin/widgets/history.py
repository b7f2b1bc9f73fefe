from typing import Any

from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from simple_history.admin import SimpleHistoryAdmin


class HistoryAdmin(SimpleHistoryAdmin):
    """Use this in place of SimpleHistoryAdmin, which lets anyone who may view a row save it on the revert page."""

    def history_form_view(
        self, request: HttpRequest, object_id: str, version_id: str, extra_context: dict[str, Any] | None = None
    ) -> HttpResponse:
        if request.method == "POST" and not self._may_revert(request, object_id):
            raise PermissionDenied
        return super().history_form_view(request, object_id, version_id, extra_context)

    def _may_revert(self, request: HttpRequest, object_id: str) -> bool:
        row = self.get_object(request, object_id)
        if row is None:
            # Reverting a deleted row adds it again.
            return self.has_add_permission(request)
        return self.has_change_permission(request, row)
