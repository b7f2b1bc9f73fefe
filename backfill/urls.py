from django.urls import path

from backfill.api import CostsView, RepriceView, TokenUsageView

urlpatterns = [
    path(f"dashboard/{view.operation.name}", view.as_view()) for view in (TokenUsageView, CostsView, RepriceView)
]
