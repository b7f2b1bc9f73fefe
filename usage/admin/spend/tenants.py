from decimal import Decimal
from typing import Any

from django.contrib import admin
from django.db.models import Expression, OuterRef, QuerySet, Subquery, Sum
from django.db.models.functions import Coalesce
from django.http import HttpRequest, HttpResponse
from django.template.response import TemplateResponse
from unfold.admin import ModelAdmin

from usage.admin.billing.markups import TenantForm
from usage.admin.budgets.budgets import BudgetInline
from usage.admin.spend.last_runs import last_runs_context
from usage.admin.spend.overview import skill_table, spend_context
from usage.admin.widgets.history import HistoryAdmin
from usage.admin.widgets.pages import showing_bad_input
from usage.admin.widgets.reporting import SPEND_PERMISSION
from usage.admin.widgets.selection import Selection
from usage.admin.widgets.tables import download
from usage.formatting import dollars, grouped
from usage.models import DailySpend, Tenant
from usage.period import Period
from usage.reports.totals import daily_spend

SHOWN_SKILLS, ADVISED_SKILLS, RUNS_OF_EACH = 20, 3, 2


@admin.register(Tenant)
class TenantAdmin(HistoryAdmin, ModelAdmin):
    form = TenantForm
    search_fields = ["slug", "name"]
    fields = ["slug", "name", "markup_percent"]
    inlines = [BudgetInline]
    actions = None
    change_form_outer_before_template = "usage/spend/tenant.html"

    def get_list_display(self, request: HttpRequest) -> list[str]:
        return ["slug", "name", *(["cost", "calls", "unpriced_calls", "last_used"] if _lists_spend(request) else [])]

    def get_ordering(self, request: HttpRequest) -> list[str]:
        return ["-recent_cost", "slug"] if _lists_spend(request) else ["slug"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Tenant]:
        return _with_recent_spend(Tenant.objects.all()) if _lists_spend(request) else Tenant.objects.all()

    def get_readonly_fields(self, request: HttpRequest, obj: Tenant | None = None) -> list[str]:
        # Calls name a tenant by its slug, so the next one would bring the old name back as a second tenant.
        return ["slug"] if obj else []

    def save_model(self, request: HttpRequest, obj: Tenant, form: Any, change: bool) -> None:
        if change:
            # A version from the history has the slug of its time, and the tenant may have been renamed since.
            obj.refresh_from_db(fields=["slug"])
        super().save_model(request, obj, form, change)

    def has_delete_permission(self, request: HttpRequest, obj: Tenant | None = None) -> bool:
        return super().has_delete_permission(request, obj) and not DailySpend.objects.filter(tenant=obj).exists()

    def change_view(self, request: HttpRequest, object_id: str, *arguments: Any, **options: Any) -> HttpResponse:
        response = super().change_view(request, object_id, *arguments, **options)
        is_page = isinstance(response, TemplateResponse) and "adminform" in (response.context_data or {})
        # A form with errors is shown alone, so that they are in sight.
        if is_page and request.method != "POST" and request.user.has_perm(SPEND_PERMISSION):
            return showing_bad_input(_with_overview)(request, form_page=response)
        return response

    @admin.display(description="Spend, 30 days", ordering="recent_cost")
    def cost(self, tenant: Any) -> str:
        return dollars(tenant.recent_cost)

    @admin.display(description="Calls, 30 days", ordering="recent_calls")
    def calls(self, tenant: Any) -> str:
        return grouped(tenant.recent_calls)

    @admin.display(description="Unpriced calls", ordering="recent_unpriced")
    def unpriced_calls(self, tenant: Any) -> str:
        return grouped(tenant.recent_unpriced)

    @admin.display(description="Last call", ordering="last_day", empty_value="Never")
    def last_used(self, tenant: Any) -> Any:
        return tenant.last_day


def _lists_spend(request: HttpRequest) -> bool:
    """Forms and other lists look tenants up through this admin too, and need no figures."""
    is_list = getattr(request.resolver_match, "url_name", None) == "usage_tenant_changelist"
    return is_list and request.user.has_perm(SPEND_PERMISSION)


def _with_recent_spend(tenants: QuerySet[Tenant]) -> QuerySet[Tenant]:
    recent = daily_spend(Period.parse(), None).filter(tenant=OuterRef("pk")).values("tenant")

    def total(column: str, nothing: Decimal | int) -> Expression:
        return Coalesce(Subquery(recent.annotate(total=Sum(column)).values("total")), nothing)

    days = DailySpend.objects.filter(tenant=OuterRef("pk")).order_by("-day").values("day")
    return tenants.annotate(
        recent_cost=total("cost_usd", Decimal(0)),
        recent_calls=total("calls", 0),
        recent_unpriced=total("unpriced_calls", 0),
        last_day=Subquery(days[:1]),
    )


def _with_overview(request: HttpRequest, form_page: Any) -> HttpResponse:
    tenant = form_page.context_data["original"]
    selection = Selection.of(request, tenant)
    context = spend_context(request, selection)
    dearest = [skill for skill, part in context["overview"].by("skill_id").items() if part.now.calls][:ADVISED_SKILLS]
    context["skills"] = skill_table(context["overview"], selection, SHOWN_SKILLS)
    context |= last_runs_context(tenant, selection, dearest, RUNS_OF_EACH)
    form_page.context_data.update(context)
    return download(request, context.values()) or form_page
