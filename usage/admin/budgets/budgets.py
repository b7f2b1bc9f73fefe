from decimal import Decimal
from typing import Any

from django import forms
from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.template.loader import render_to_string
from unfold.admin import ModelAdmin, TabularInline

from usage.admin.widgets import tables
from usage.admin.widgets.history import HistoryAdmin
from usage.admin.widgets.tables import Column, Table
from usage.budgets.periods import recent_periods
from usage.budgets.standings import Standing, standings, standings_of
from usage.formatting import UNKNOWN, grouped
from usage.models import Budget
from usage.models.budgets import LIMITS
from usage.replies import plain

MOST_TENANTS = 20
TERMS = ["period", "unit", *LIMITS, "refuse_unpriced"]


class BudgetForm(forms.ModelForm):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name in self.fields.keys() & LIMITS:
            self.fields[name].widget.attrs["step"] = "any"
            if isinstance(self.initial.get(name), Decimal):
                self.initial[name] = plain(self.initial[name])


class BudgetInline(TabularInline):
    model = Budget
    form = BudgetForm
    fields = TERMS
    ordering = ["id"]
    extra = 0


@admin.register(Budget)
class BudgetAdmin(HistoryAdmin, ModelAdmin):
    form = BudgetForm
    fields = ["tenant", *TERMS]
    autocomplete_fields = ["tenant"]
    list_display = ["whose", "period", "soft", "hard", "used", "held", "progress", "runs_out", "missed"]
    list_filter = ["period", "unit"]
    list_select_related = ["tenant"]
    search_fields = ["tenant__slug", "tenant__name"]
    ordering = ["tenant__slug", "id"]
    change_form_outer_before_template = "usage/budgets/budget_standing.html"
    change_form_outer_after_template = "usage/budgets/budget_periods.html"

    class Media:
        css = {"all": ["usage/budgets.css"]}

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        """Give each row on the page its `standing`, in one query."""
        page = super().get_changelist_instance(request)
        tenant_ids = {budget.tenant_id for budget in page.result_list if budget.tenant_id}
        found = {standing.budget.id: standing for standing in standings_of(tenant_ids)}
        for budget in page.result_list:
            budget.standing = found.get(budget.id)
        return page

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], **options: Any) -> HttpResponse:
        # Read again, because a form with errors has written its values into `obj`.
        budget = options.get("obj") and Budget.objects.filter(id=options["obj"].id).first()
        if budget:
            covered = [standing for standing in standings(budget.tenant) if standing.budget == budget]
            context["standings"], context["more_tenants"] = covered[:MOST_TENANTS], len(covered[MOST_TENANTS:])
            context["periods"] = budget.tenant and _period_table(budget)
            if context["periods"] and request.GET.get("download"):
                return context["periods"].as_csv()
        return super().render_change_form(request, context, **options)

    @admin.display(description="tenant", ordering="tenant__slug")
    def whose(self, budget: Budget) -> str:
        return budget.tenant.slug if budget.tenant else "Default, for each tenant without one"

    @admin.display(description="soft limit", ordering="soft_limit")
    def soft(self, budget: Budget) -> str:
        return UNKNOWN if budget.soft_limit is None else budget.exactly(budget.soft_limit)

    @admin.display(description="hard limit", ordering="hard_limit")
    def hard(self, budget: Budget) -> str:
        return UNKNOWN if budget.hard_limit is None else budget.exactly(budget.hard_limit)

    def used(self, budget: Budget) -> str:
        return budget.readably(standing.used) if (standing := _standing(budget)) else UNKNOWN

    def held(self, budget: Budget) -> str:
        return budget.readably(standing.held) if (standing := _standing(budget)) else UNKNOWN

    def progress(self, budget: Budget) -> str:
        standing = _standing(budget)
        if standing is None or standing.limit is None:
            return UNKNOWN
        return render_to_string("usage/budgets/budget_bar.html", {"standing": standing})

    @admin.display(description="runs out (UTC)")
    def runs_out(self, budget: Budget) -> str:
        standing = _standing(budget)
        if standing and standing.runs_out_at:
            return f"{standing.runs_out_at:%Y-%m-%d %H:%M}"
        return "Used up" if standing and standing.share >= 1 else UNKNOWN

    @admin.display(description="unpriced calls")
    def missed(self, budget: Budget) -> str:
        return grouped(standing.unpriced_calls) if (standing := _standing(budget)) else UNKNOWN


def _standing(budget: Budget) -> Standing | None:
    """A default has none of its own."""
    return getattr(budget, "standing", None)


def _period_table(budget: Budget) -> Table:
    limit = budget.limit
    columns = [
        Column(budget.period.title()),
        Column("Used", budget.readably, "ct-number"),
        tables.share("Of the present limit"),
        tables.count("Unpriced calls"),
    ]
    rows = [
        [f"{day:%Y-%m}" if budget.period == "month" else day, used, used / limit if limit else None, unpriced]
        for day, used, unpriced in recent_periods(budget)
    ]
    return Table("periods", f"Used, by {budget.period}", columns, rows, empty="This tenant has made no calls lately.")
