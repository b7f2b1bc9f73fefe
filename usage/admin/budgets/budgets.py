from decimal import Decimal
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db.models import Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.template.loader import render_to_string
from django.utils.text import Truncator, capfirst

from usage import values
from usage.access import Reach, reach_of
from usage.admin.budgets.forms import BudgetPageForm
from usage.admin.budgets.top_ups import top_up_context
from usage.admin.widgets import tables
from usage.admin.widgets.limited import LimitedHistoryAdmin
from usage.admin.widgets.pages import TenantPickerAdmin, may_open, page
from usage.admin.widgets.tables import Column, Table
from usage.budgets.defaults import copy_defaults, warnings_about
from usage.budgets.editing import store_budget
from usage.budgets.overview import refused_first, standings_by_budget
from usage.budgets.periods import recent_periods
from usage.budgets.preview import crowding_warning, preview
from usage.budgets.rights import budgets_within
from usage.budgets.standings import Standing
from usage.days import local, with_zone
from usage.formatting import UNKNOWN, grouped
from usage.models import Budget
from usage.models.budgets import ALL_CALLS, ALWAYS_TOTAL, DEFAULTS, LIMITS

MOST_TENANTS = 20
_SENTENCE = [
    *("whose", "tenant", "cost_center", "hard_limit", "unit", "period", "starts_on"),
    *("level", "name", "soft_limit", "refuse_unpriced"),
]
_IS_ALWAYS_TOTAL = f"{list(ALWAYS_TOTAL)}.includes(level)"


@admin.register(Budget)
class BudgetAdmin(LimitedHistoryAdmin, TenantPickerAdmin):
    form = BudgetPageForm
    list_display = [
        *("whose", "covers", "per", "soft", "hard", "used", "held"),
        *("progress", "refusing", "runs_out", "missed"),
    ]
    list_filter = ["period", "unit", "shared"]
    list_select_related = ["tenant"]
    search_fields = ["tenant__slug", "tenant__name", "cost_center", "user_id", "skill_id", "other_name"]
    ordering = ["tenant__slug", "id"]
    change_form_outer_before_template = "usage/budgets/budget_standing.html"
    change_form_before_template = "usage/budgets/budget_sentence.html"
    change_form_outer_after_template = "usage/budgets/budget_periods.html"
    conditional_fields = {
        "tenant": "whose == 'tenant'",
        "cost_center": "whose == 'center'",
        "period": f"!{_IS_ALWAYS_TOTAL}",
        "starts_on": f"period == 'total' || {_IS_ALWAYS_TOTAL}",
        "name": f"level != '{ALL_CALLS}'",
        "keeps_defaults": "whose == 'tenant'",
        "copy_defaults": "whose == 'tenant' && !keeps_defaults",
    }

    class Media:
        css = {"all": ["usage/budgets.css"]}
        js = ["usage/budget_form.js"]

    def rows_within(self, rows: QuerySet[Budget], reach: Reach) -> QuerySet[Budget]:
        return rows & budgets_within(reach)

    def versions_within(self, versions: QuerySet[Any], reach: Reach) -> QuerySet[Any]:
        """A budget may once have been another tenant's."""
        return versions.filter(Q(tenant__in=reach.ids) | DEFAULTS) if reach.is_limited else versions

    def has_add_permission(self, request: HttpRequest) -> bool:
        return not self.reach(request, "add").is_empty

    def has_change_permission(self, request: HttpRequest, obj: Budget | None = None) -> bool:
        return _is_own(obj, self.reach(request, "change"))

    def has_delete_permission(self, request: HttpRequest, obj: Budget | None = None) -> bool:
        return _is_own(obj, self.reach(request, "delete"))

    def get_form(self, request: HttpRequest, obj: Budget | None = None, change: bool = False, **options: Any) -> Any:
        form = super().get_form(request, obj, change, **options)
        form.reach = self.reach(request, "change" if obj else "add")
        return form

    def get_fields(self, request: HttpRequest, obj: Budget | None = None) -> list[str]:
        if obj and not self.has_change_permission(request, obj):
            # The sentence above them says the rest.
            return ["unit", *LIMITS, "refuse_unpriced"]
        if self.reach(request, "change" if obj else "add").is_limited or not Budget.objects.filter(DEFAULTS).exists():
            return _SENTENCE
        may_copy = not self.reach(request, "add").is_limited
        return [*_SENTENCE, "keeps_defaults", "copy_defaults"] if may_copy else [*_SENTENCE, "keeps_defaults"]

    def save_model(self, request: HttpRequest, budget: Budget, form: Any, change: bool) -> None:
        if not store_budget(budget):
            messages.warning(request, "The very same budget was there already, so there is still only one.")
        if form.cleaned_data.get("copy_defaults") and not self.reach(request, "add").is_limited:
            for copy in copy_defaults(budget, request.user.get_username()):
                messages.success(request, f"Added {copy}, as a copy of the default.")
        for warning in filter(None, [*warnings_about(budget), crowding_warning(budget)]):
            messages.warning(request, warning)

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        """Give each row on the page its `standings`, in a few queries."""
        listed = super().get_changelist_instance(request)
        found = standings_by_budget(listed.result_list, 1, self.reach(request))
        for budget in listed.result_list:
            budget.standings = refused_first(found[budget.id])
            budget.may_top_up = self.has_change_permission(request, budget)
        return listed

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], **options: Any) -> HttpResponse:
        # Read again, because a form with errors has written its values into `obj`.
        budget = options.get("obj") and Budget.objects.filter(id=options["obj"].id).first()
        if budget:
            context |= _standing_context(request, budget, self.reach(request)) | top_up_context(request, budget)
            context["preview"] = request.method == "GET" and preview(options["obj"], self.reach(request))
            has_periods = not (budget.is_default or budget.is_for_each or budget.is_total)
            context["periods"] = has_periods and _period_table(budget)
            if context["periods"] and request.GET.get("download"):
                return context["periods"].as_csv()
        return super().render_change_form(request, context, **options)

    @admin.display(description="whose", ordering="tenant__slug")
    def whose(self, budget: Budget) -> str:
        if budget.is_pooled:
            return f"{capfirst(budget.pool)} together"
        return budget.tenant.slug if budget.tenant else "Default, for each tenant without one"

    @admin.display(description="for")
    def covers(self, budget: Budget) -> str:
        return budget.covers or "all calls"

    @admin.display(description="period", ordering="period")
    def per(self, budget: Budget) -> str:
        return budget.period

    @admin.display(description="soft limit", ordering="soft_limit")
    def soft(self, budget: Budget) -> str:
        return _with_top_up(budget, budget.soft_limit)

    @admin.display(description="hard limit", ordering="hard_limit")
    def hard(self, budget: Budget) -> str:
        return _with_top_up(budget, budget.hard_limit)

    def used(self, budget: Budget) -> str:
        standing = _standing(budget)
        if standing is None:
            return UNKNOWN
        if standing.per_usd is None:
            return "No exchange rate"
        used = budget.readably(standing.used)
        if not (budget.is_for_each or budget.is_default):
            return used
        fullest = standing.name if budget.is_for_each else standing.tenant
        return f"{used} by {Truncator(fullest).chars(30)}"

    @admin.display(description="reserved")
    def held(self, budget: Budget) -> str:
        return budget.readably(standing.held) if (standing := _standing(budget)) else UNKNOWN

    def progress(self, budget: Budget) -> str:
        standing = _standing(budget)
        if standing is None or standing.limit is None:
            return UNKNOWN
        return render_to_string("usage/budgets/budget_bar.html", {"standing": standing})

    @admin.display(description="being refused")
    def refusing(self, budget: Any) -> str:
        if refused := [standing for standing in budget.standings if standing.is_refusing]:
            context = {"budget": budget, "standings": refused, "may_top_up": budget.may_top_up}
            return render_to_string("usage/budgets/budget_refusing.html", context)
        can_refuse = budget.hard_limit is not None or budget.refuse_unpriced
        return "Nobody" if can_refuse and any(each.enforced for each in budget.standings) else "Only alerts"

    @admin.display(description=with_zone("runs out"))
    def runs_out(self, budget: Budget) -> str:
        standing = _standing(budget)
        if standing and standing.runs_out_at:
            return f"{local(standing.runs_out_at):%Y-%m-%d %H:%M}"
        return "Used up" if standing and standing.share >= 1 else UNKNOWN

    @admin.display(description="unpriced calls")
    def missed(self, budget: Budget) -> str:
        return grouped(standing.unpriced_calls) if (standing := _standing(budget)) else UNKNOWN


def _is_own(budget: Budget | None, reach: Reach) -> bool:
    """With no budget, whether any could be. A default is no tenant's own."""
    return budget.tenant_id in reach if budget else not reach.is_empty


def _standing(budget: Budget) -> Standing | None:
    """Of a listed budget's standings, one that is being refused, or else the fullest."""
    return next((standing for standing in getattr(budget, "standings", ()) if standing.is_measured), None)


def _standing_context(request: HttpRequest, budget: Budget, reach: Reach) -> dict[str, Any]:
    found = standings_by_budget([budget], MOST_TENANTS + 1, reach)[budget.pk]
    measured = refused_first(standing for standing in found if standing.is_measured)
    only_alerts = ""
    if budget.hard_limit is not None and not any(standing.enforced for standing in found):
        only_alerts = "all"
    elif budget.hard_limit is not None and any(standing.used and not standing.enforced for standing in found):
        only_alerts = "some"
    return {
        "standings": measured[:MOST_TENANTS],
        "more_tenants": len(measured[MOST_TENANTS:]),
        "more_refused": any(standing.is_refusing for standing in measured[MOST_TENANTS:]),
        "only_alerts": only_alerts,
        "may_connect": may_open(request.user, "connect"),
    }


@page("budgets/preview/", name="budget-preview", permission="usage.view_budget", for_limited_logins=True)
def budget_preview(request: HttpRequest) -> HttpResponse:
    """The part of a budget's page that says what the fields in its form would do."""
    reach = reach_of(request.user, "usage.view_budget")
    stored = budgets_within(reach).filter(id=values.optional("id", values.count, request.GET.get("id")) or 0).first()
    form_class: Any = forms.modelform_factory(Budget, BudgetPageForm, _SENTENCE)
    form_class.reach = reach
    form = form_class(request.GET, instance=stored)
    context: dict[str, Any] = {}
    if form.is_valid():
        context["preview"] = preview(form.instance, reach)
    elif request.GET.get("hard_limit") or request.GET.get("soft_limit"):
        field, [problem, *_] = next(iter(form.errors.items()))
        context["problem"] = f"{form[field].label}: {problem}" if field in form.fields else problem
    return HttpResponse(render_to_string("usage/budgets/budget_preview.html", context))


def _with_top_up(budget: Budget, limit: Decimal | None) -> str:
    if limit is None:
        return UNKNOWN
    standing = _standing(budget)
    if standing and standing.top_up and not (budget.is_default or budget.is_for_each):
        return f"{budget.exactly(limit)} + {budget.exactly(standing.top_up)}"
    return budget.exactly(limit)


def _period_table(budget: Budget) -> Table:
    limit = budget.limit
    columns = [
        Column(budget.period.title()),
        Column("Used", budget.readably, "ct-number"),
        tables.share("Of the present limit"),
        tables.count("Unpriced calls"),
    ]
    rows = [
        [
            f"{day:%Y-%m}" if budget.period == "month" else day,
            used,
            used / limit if limit and used is not None else None,
            unpriced,
        ]
        for day, used, unpriced in recent_periods(budget)
    ]
    return Table("periods", f"Used, by {budget.period}", columns, rows, empty="There have been no such calls lately.")
