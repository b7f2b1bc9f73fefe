"""The forms for a budget: on its own page, and on its tenant's."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from django import forms
from django.forms.models import construct_instance
from django.utils.text import capfirst
from unfold.widgets import UnfoldAdminSelectWidget, UnfoldAdminTextInputWidget, UnfoldBooleanSwitchWidget

from usage.access import EVERY_TENANT, Reach
from usage.admin.widgets.fields import CheckedField
from usage.budgets.editing import checked_unit
from usage.budgets.labels import LABELS
from usage.budgets.rights import keep_within
from usage.currencies import currencies_in_use
from usage.errors import BadInput
from usage.models import Budget
from usage.models.budgets import ALL_CALLS, ALWAYS_TOTAL, LIMITS
from usage.replies import plain

_RELEASED_FIELDS = {"user": "user_id", "skill": "skill_id"}
"""Links and scripts may still give a user or a skill in these."""


def units_on_offer() -> list[tuple[str, str]]:
    return [*((currency.lower(), currency) for currency in currencies_in_use()), (Budget.Unit.TOKENS.value, "Tokens")]


class BudgetForm(forms.ModelForm):
    unit_choices: Sequence[tuple[str, str]] = ()
    """A page with many forms reads them once."""

    level = forms.ChoiceField(
        label="On",
        required=False,
        widget=UnfoldAdminSelectWidget,
        choices=[(ALL_CALLS, "All calls"), *((level, f"A {level}") for level in LABELS)],
    )
    name = forms.CharField(
        label="Named",
        required=False,
        widget=UnfoldAdminTextInputWidget,
        help_text="* gives each its own limit. Write a tag as team=search, or team=*.",
    )

    unit = forms.CharField(initial=Budget.Unit.USD, widget=UnfoldAdminSelectWidget)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if "unit" in self.fields:
            self.fields["unit"].widget.choices = self.unit_choices or units_on_offer()
        label = Budget(user_id=self.initial.get("user_id", ""), skill_id=self.initial.get("skill_id", ""))
        label = label if label.name else self.instance
        self.initial = {"level": label.level, "name": label.name, **self.initial}
        for name in self.fields.keys() & LIMITS:
            self.fields[name].widget.attrs["step"] = "any"
            if isinstance(self.initial.get(name), Decimal):
                self.initial[name] = plain(self.initial[name])

    def clean(self) -> dict[str, Any]:
        try:
            self.instance.set_label(*self._label())
        except BadInput as error:
            self.add_error("name", capfirst(error.reason))
        if self.instance.level in ALWAYS_TOTAL:
            self.cleaned_data["period"] = Budget.Period.TOTAL
        if self.cleaned_data.get("period") != Budget.Period.TOTAL:
            self.cleaned_data["starts_on"] = self.instance.starts_on = None
        return self.cleaned_data

    def clean_unit(self) -> str:
        unit = self.cleaned_data["unit"]
        return unit if unit == self.instance.unit else CheckedField(checked_unit).clean(unit)

    def _label(self) -> tuple[str, str]:
        for level, field in _RELEASED_FIELDS.items():
            if name := self.data.get(self.add_prefix(field), "").strip():
                return level, LABELS[level].checked(name)
        level = self.cleaned_data.get("level", "")
        if not level:
            return self.instance.level, self.instance.name
        name = self.cleaned_data.get("name", "")
        if level == ALL_CALLS and name:
            raise BadInput("A budget on all calls has no name. Choose what this is the name of, or clear it.")
        if level == ALL_CALLS:
            return level, ""
        if not name:
            raise BadInput(f"Name the {level}, or write * for each.")
        return level, LABELS[level].checked(name)


class BudgetPageForm(BudgetForm):
    whose = forms.ChoiceField(
        label="Who",
        required=False,
        widget=UnfoldAdminSelectWidget,
        choices=[
            ("tenant", "One tenant, or each tenant by itself"),
            ("center", "The tenants of a cost centre together"),
            ("all", "All tenants together"),
        ],
    )
    copy_defaults = forms.BooleanField(
        label="Copy the defaults",
        required=False,
        widget=UnfoldBooleanSwitchWidget,
        help_text="A tenant with a budget of its own leaves the default budgets. "
        "This gives it a copy of each default whose period and unit it would otherwise lose.",
    )

    reach: Reach = EVERY_TENANT
    """The tenants whose budgets the login may set."""

    class Meta:
        labels = {
            "hard_limit": "May spend (hard limit)",
            "soft_limit": "With an alert at (soft limit)",
            "starts_on": "From",
        }
        help_texts = {
            "tenant": "Empty makes it a default: each tenant with no budget of its own gets this much.",
            "cost_center": "As on the tenants' pages.",
        }

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        budget = self.instance
        self.initial.setdefault("whose", "all" if budget.shared else "center" if budget.cost_center else "tenant")
        if self.reach.is_limited and "tenant" in self.fields:
            self._offer_own_tenants(self.fields["whose"], self.fields["tenant"])

    def _offer_own_tenants(self, whose: Any, tenant: Any) -> None:
        whose.choices = [("tenant", "One tenant")]
        tenant.queryset, tenant.required, tenant.help_text = self.reach.tenants(), True, ""
        tenant.widget.is_required = True

    def clean(self) -> dict[str, Any]:
        """The fields that the page hides may still hold what was typed before."""
        whose = self.cleaned_data.get("whose") or self.initial["whose"]
        self.instance.shared = whose == "all"
        if whose != "tenant":
            self.cleaned_data["tenant"] = self.instance.tenant = None
        if whose != "center":
            self.cleaned_data["cost_center"] = self.instance.cost_center = ""
        elif self.cleaned_data.get("cost_center") == "":
            self.add_error("cost_center", "Name the cost centre.")
        if self.cleaned_data.get("level") == ALL_CALLS:
            self.cleaned_data["name"] = ""
        cleaned = super().clean()
        if self.reach.is_limited and not self.errors:
            self._keep_within_reach()
        return cleaned

    def _keep_within_reach(self) -> None:
        try:
            keep_within(construct_instance(self, self.instance), self.reach)
        except BadInput as error:
            self.add_error("hard_limit", error.reason)
