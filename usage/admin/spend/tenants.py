"""The list of tenants, and each tenant's page with its markup and budgets."""

from decimal import Decimal
from typing import Any

from django import forms
from django.apps import apps
from django.contrib import admin, messages
from django.db.models import Expression, OuterRef, QuerySet, Subquery, Sum
from django.db.models.functions import Coalesce
from django.http import HttpRequest, HttpResponse
from django.template.response import TemplateResponse
from django.utils.safestring import SafeString
from unfold.views import ChangeList

from usage.access import Reach, rows_of
from usage.admin.budgets.inline import MOST_INLINE, BudgetInline
from usage.admin.spend.last_runs import last_runs_context
from usage.admin.spend.overview import skill_table, spend_context
from usage.admin.widgets.fields import AdminField
from usage.admin.widgets.limited import LimitedHistoryAdmin
from usage.admin.widgets.pages import showing_bad_input
from usage.admin.widgets.selection import PARAMETERS, Selection, spend_reach
from usage.admin.widgets.tables import download
from usage.billing.statements.closing import markup_percent
from usage.budgets.defaults import twin_warnings
from usage.currencies import currency_code, currency_warnings
from usage.formatting import USD, dollars, grouped
from usage.links import link
from usage.models import DailySpend, DailyTotal, Tenant
from usage.period import Period
from usage.replies import plain
from usage.reports.totals import OTHER


class TenantForm(forms.ModelForm):
    markup_percent = AdminField(
        markup_percent,
        label="Markup (%)",
        help_text="20 adds 20% to the cost on every open statement. A closed statement keeps its own markup.",
    )

    currency = AdminField(
        currency_code, help_text="That of its statements, such as EUR. Any but USD needs exchange rates."
    )

    class Meta:
        labels = {"slug": "Id"}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.initial["markup_percent"] = plain(Decimal(self.instance.markup_percent))

    def clean_currency(self) -> str:
        if "currency" not in self.data:
            return self.instance.currency
        return self.cleaned_data["currency"] or USD

    def clean_markup_percent(self) -> Decimal:
        if "markup_percent" not in self.data:
            return self.instance.markup_percent
        return self.cleaned_data["markup_percent"] or Decimal(0)


SHOWN_SKILLS, ADVISED_SKILLS, RUNS_OF_EACH = 20, 3, 2


class TenantList(ChangeList):
    """The list's URL carries the chosen tenant and period, which are not filters of its rows."""

    def get_filters_params(self, params: Any = None) -> dict[str, Any]:
        return {name: value for name, value in super().get_filters_params(params).items() if name not in PARAMETERS}

    def url_for_result(self, result: Any) -> str:
        days = {name: self.params[name] for name in PARAMETERS if name != "tenant" and self.params.get(name)}
        return link("admin:usage_tenant_change", result.pk, **days)


@admin.register(Tenant)
class TenantAdmin(LimitedHistoryAdmin):
    form = TenantForm
    search_fields = ["slug", "name", "cost_center"]
    fields = ["slug", "name", "cost_center", "markup_percent", "currency"]
    inlines = [BudgetInline]
    actions = None
    list_before_template = "usage/spend/tenants.html"
    change_form_after_template = "usage/budgets/other_budgets.html"
    change_form_outer_before_template = "usage/spend/tenant.html"

    def rows_within(self, rows: QuerySet[Any], reach: Reach) -> QuerySet[Any]:
        return rows_of(rows, reach, "id")

    def get_list_display(self, request: HttpRequest) -> list[str]:
        centre = ["cost_center"] if self.reach(request).tenants().filter(cost_center__gt="").exists() else []
        spend = ["cost", "calls", "unpriced_calls", "last_used"] if self._lists_spend(request) else []
        return ["tenant", "name", *centre, *spend]

    def get_ordering(self, request: HttpRequest) -> list[str]:
        return ["-recent_cost", "slug"] if self._lists_spend(request) else ["slug"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Tenant]:
        tenants = self.rows_within(Tenant.objects.all(), self.reach_of_rows(request))
        if self._lists_spend(request):
            tenants = _with_recent_spend(tenants, Period.parse(*map(request.GET.get, PARAMETERS[1:])))
        return tenants

    def get_changelist(self, request: HttpRequest, **options: Any) -> type[ChangeList]:
        return TenantList

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        return showing_bad_input(self._list_page)(request, context=extra_context or {})

    def _list_page(self, request: HttpRequest, context: dict[str, Any]) -> HttpResponse:
        if self._lists_spend(request):
            keep = {name: request.GET[name] for name in ("tenant", "q", "o") if request.GET.get(name)}
            context = {**context, "selection": Selection.of(request), "keep": keep}
        return super().changelist_view(request, context)

    def _lists_spend(self, request: HttpRequest) -> bool:
        """Whether to show spend. Autocompletes look tenants up through this admin too, and need no figures."""
        is_list = getattr(request.resolver_match, "url_name", None) == "usage_tenant_changelist"
        listed = self.reach(request)
        return is_list and listed.narrowed_to(spend_reach(request)) == listed

    def get_readonly_fields(self, request: HttpRequest, obj: Tenant | None = None) -> list[str]:
        # Calls name a tenant by its slug, so the next one would bring the old name back as a second tenant.
        return ["slug"] if obj else []

    def save_model(self, request: HttpRequest, obj: Tenant, form: Any, change: bool) -> None:
        if change:
            # A version from the history has the slug of its time, and the tenant may have been renamed since.
            obj.refresh_from_db(fields=["slug"])
        super().save_model(request, obj, form, change)
        for warning in currency_warnings(obj.currency):
            messages.warning(request, warning)

    def save_formset(self, request: HttpRequest, form: Any, formset: Any, change: bool) -> None:
        for budget in formset.save():
            for warning in twin_warnings(budget):
                messages.warning(request, warning)

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], **options: Any) -> HttpResponse:
        if (tenant := options.get("obj")) and request.user.has_perm("usage.view_budget"):
            context["other_budgets"] = max(tenant.budgets.count() - MOST_INLINE, 0)
        return super().render_change_form(request, context, **options)

    def get_deleted_objects(self, tenants: Any, request: HttpRequest) -> Any:
        """Of the rows that are deleted with a tenant, list only the kinds that have a page in the admin."""
        named, counts, lacking, protected = super().get_deleted_objects(tenants, request)
        known = {model._meta.verbose_name_plural for model in apps.get_models() if self.admin_site.is_registered(model)}
        counts = {name: number for name, number in counts.items() if name in known}
        return _with_pages(named), counts, lacking, protected

    def has_delete_permission(self, request: HttpRequest, obj: Tenant | None = None) -> bool:
        if obj and DailySpend.objects.filter(tenant=obj).exists():
            return False
        return super().has_delete_permission(request, obj)

    def change_view(self, request: HttpRequest, object_id: str, *arguments: Any, **options: Any) -> HttpResponse:
        response: Any = super().change_view(request, object_id, *arguments, **options)
        is_page = isinstance(response, TemplateResponse) and "adminform" in (response.context_data or {})
        # A form with errors is shown alone, so that they are in sight.
        if is_page and request.method != "POST" and response.context_data["original"].pk in spend_reach(request):
            return showing_bad_input(_with_overview)(request, form_page=response)
        return response

    @admin.display(description="Tenant", ordering="slug")
    def tenant(self, tenant: Tenant) -> str:
        return tenant.slug

    @admin.display(description="Spend", ordering="recent_cost")
    def cost(self, tenant: Any) -> str:
        return "Unpriced" if 0 < tenant.recent_calls == tenant.recent_unpriced else dollars(tenant.recent_cost)

    @admin.display(description="Calls", ordering="recent_calls")
    def calls(self, tenant: Any) -> str:
        return grouped(tenant.recent_calls)

    @admin.display(description="Unpriced calls", ordering="recent_unpriced")
    def unpriced_calls(self, tenant: Any) -> str:
        return grouped(tenant.recent_unpriced)

    @admin.display(description="Last call", ordering="last_day", empty_value="Never")
    def last_used(self, tenant: Any) -> Any:
        return tenant.last_day


def _with_pages(named: list[Any]) -> list[Any]:
    """Keep only the rows that have an admin page. Django gives those as links, and dependent rows as lists."""
    kept = [_with_pages(each) if isinstance(each, list) else each for each in named]
    return [each for each in kept if each and isinstance(each, list | SafeString)]


def _with_recent_spend(tenants: QuerySet[Tenant], period: Period) -> QuerySet[Tenant]:
    recent = DailyTotal.objects.filter(tenant=OuterRef("pk"), day__range=period.days).values("tenant")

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
    used = [skill for skill, part in context["overview"].by("skill_id").items() if part.now.calls and skill != OTHER]
    context["skills"] = skill_table(context["overview"], selection, SHOWN_SKILLS)
    context |= last_runs_context(tenant, selection, used[:ADVISED_SKILLS], RUNS_OF_EACH)
    form_page.context_data.update(context)
    return download(request, context.values()) or form_page
