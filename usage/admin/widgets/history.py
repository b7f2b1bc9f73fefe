from datetime import datetime
from decimal import Decimal
from typing import Any

from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from simple_history.admin import SimpleHistoryAdmin
from simple_history.template_utils import HistoricalRecordContextHelper

from usage.days import in_words
from usage.replies import plain


class _PlainValues(HistoricalRecordContextHelper):
    def prepare_delta_change_value(self, change: Any, value: Any) -> Any:
        if value is None or value == "":
            return "(empty)"
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, Decimal):
            return plain(value)
        if isinstance(value, datetime):
            return in_words(value)
        return super().prepare_delta_change_value(change, value)


class HistoryAdmin(SimpleHistoryAdmin):
    """Use this in place of SimpleHistoryAdmin, which lets anyone who may view a row save it on the revert page."""

    object_history_list_template = "usage/widgets/history.html"

    def get_historical_record_context_helper(self, request: HttpRequest, historical_record: Any) -> _PlainValues:
        return _PlainValues(self.model, historical_record)

    def history_form_view(
        self, request: HttpRequest, object_id: str, version_id: str, extra_context: dict[str, Any] | None = None
    ) -> HttpResponse:
        if request.method == "POST" and not self._may_revert(request, object_id):
            raise PermissionDenied
        # Unfold would draw a History button with no URL, whose script fails. The Close button leads to the history.
        context = {"show_history": False, **(extra_context or {})}
        return super().history_form_view(request, object_id, version_id, context)

    def _may_revert(self, request: HttpRequest, object_id: str) -> bool:
        row = self.get_object(request, object_id)
        if row is None:
            # Reverting a deleted row adds it again.
            return self.has_add_permission(request)
        return self.has_change_permission(request, row)
