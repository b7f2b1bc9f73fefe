"""The budgets on a tenant's page."""

from functools import cached_property
from typing import Any

from django import forms
from django.db.models import QuerySet
from django.db.models.functions import Concat, Length
from django.http import HttpRequest
from unfold.admin import TabularInline

from usage.admin.budgets.forms import BudgetForm, units_on_offer
from usage.budgets.editing import store_budget
from usage.models import Budget
from usage.models.budgets import LIMITS

MOST_INLINE = 20


class FirstBudgets(forms.BaseInlineFormSet):
    """A tenant may have thousands of per-user budgets. Its page shows the broadest ones, and links to the rest."""

    @cached_property
    def shown(self) -> QuerySet[Budget]:
        budgets = super().get_queryset()
        if self.is_bound:
            return budgets
        widest = budgets.order_by(Length(Concat("user_id", "skill_id", "other_name")), "id")
        return budgets.filter(id__in=widest.values("id")[:MOST_INLINE])

    def get_queryset(self) -> QuerySet[Budget]:
        return self.shown

    def save_new(self, form: Any, commit: bool = True) -> Budget:
        budget = super().save_new(form, commit=False)
        if commit:
            store_budget(budget)
        return budget


class BudgetInline(TabularInline):
    model = Budget
    form = BudgetForm
    formset = FirstBudgets
    fields = ["level", "name", "period", "unit", *LIMITS, "refuse_unpriced"]
    ordering = ["id"]
    extra = 0
    verbose_name_plural = "Budgets (a tenant with one of its own leaves the default budgets)"

    def get_formset(self, request: HttpRequest, obj: Any = None, **options: Any) -> Any:
        formset = super().get_formset(request, obj, **options)
        formset.form.unit_choices = units_on_offer()
        return formset
