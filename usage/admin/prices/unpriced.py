"""The calls whose cost is missing, approximate or disputed, each with the way to mend it."""

from datetime import date
from typing import Any

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.text import capfirst

from usage import values
from usage.admin.prices.price_notices import editing_as
from usage.admin.widgets.fields import invalid
from usage.admin.widgets.pages import page, render_page
from usage.admin.widgets.selection import chosen_tenant, spend_reach
from usage.errors import BadInput
from usage.links import link
from usage.metering.doubts import DOUBTS
from usage.metering.pricing import UNKNOWN_REGION
from usage.models import LLMModel
from usage.models.calls import Source, UnpricedReason
from usage.period import midnight
from usage.prices.disputes import Dispute, disputes
from usage.prices.gaps import NEWEST_CALLS, Gap, approximate_costs, unpriced_models, unread_fields
from usage.prices.names import alias_candidates, checked_alias
from usage.prices.rows import model_name
from usage.prices.store import current_book
from usage.replies import NONE_KEY

MOST_ROWS = 100


@page("unpriced/", name="unpriced", permission="usage.view_call", for_limited_logins=True)
def unpriced_page(request: HttpRequest) -> HttpResponse:
    reach = spend_reach(request)
    tenant = chosen_tenant(request, reach)
    slug, whose = tenant.slug if tenant else None, tenant or reach
    context = {
        "tenant": tenant,
        "slugs": reach.slugs(),
        "most": MOST_ROWS,
        "unpriced": [_line(request, gap, slug) for gap in unpriced_models(whose, MOST_ROWS)],
        "unread": unread_fields(whose, MOST_ROWS),
        "newest_calls": NEWEST_CALLS,
        "approximate": [_line(request, gap, slug) for gap in approximate_costs(whose, MOST_ROWS)],
        "disputed": [_disputed_line(request, dispute, slug) for dispute in disputes(whose, MOST_ROWS)],
    }
    return render_page(request, "usage/prices/unpriced.html", "Unpriced and approximate calls", context)


def _line(request: HttpRequest, gap: Gap, tenant: str | None) -> dict[str, Any]:
    names = {"provider": gap.provider or NONE_KEY, "model": gap.model or NONE_KEY}
    mark = "unpriced" if gap.reason else "approximate"
    why = capfirst(gap.lacking)
    if gap.reason and (not why or gap.only_unread):
        why = UnpricedReason(gap.reason).label
    return {
        "gap": gap,
        "why": why,
        "calls": link("admin:usage_call_changelist", tenant=tenant, cost=mark, **names),
        "remedies": _remedies(gap, tenant) if request.user.has_perm("usage.add_price") else [],
    }


def _disputed_line(request: HttpRequest, dispute: Dispute, tenant: str | None) -> dict[str, Any]:
    remedies = [("See a call", link("admin:usage_call_change", dispute.example_id))]
    if request.user.has_perm("usage.add_price"):
        start, days = _price_from(dispute.first_day), {"from": dispute.first_day, "to": dispute.last_day}
        remedies += [
            (
                "Add your own price",
                link("admin:usage_price_add", provider=dispute.provider, model=dispute.model, **start),
            ),
            ("Preview the repricing", link("reprice", tenant=tenant, model=dispute.model, **days)),
        ]
    return {"dispute": dispute, "source": Source(dispute.source).label, "remedies": remedies}


def _price_from(day: date) -> dict[str, date]:
    """Prices are dated in UTC, where the day may begin on the one before."""
    return {"from": midnight(day).date()}


def _remedies(gap: Gap, tenant: str | None) -> list[tuple[str, str]]:
    if gap.reason == UnpricedReason.NO_USAGE:
        return [("Backfill token usage", link("backfill-token-usage", tenant=tenant or ""))]
    if gap.reason == UnpricedReason.NO_MODEL:
        return [
            ("Set a default model", link("admin:usage_provider_changelist", q=gap.provider or None)),
            ("Backfill costs", link("backfill-costs", tenant=tenant or "")),
        ]
    if gap.reason == UnpricedReason.NOT_RECORDED and gap.mended:
        return [("Backfill costs", link("backfill-costs", tenant=tenant or ""))]
    days = {"from": gap.first_day, "to": gap.last_day}
    reprice = ("Preview the repricing", link("reprice", tenant=tenant, model=gap.model, **days))
    if gap.mended or (gap.only_unread and not gap.reason):
        return [reprice]
    if UNKNOWN_REGION in gap.lacking:
        return [("State the region", link("admin:usage_provider_change", gap.provider)), reprice]
    if any(doubt in gap.lacking for doubt in DOUBTS.values()):
        # No price would help, and the reason itself says what would.
        return []
    names = {"provider": gap.provider or None, "model": gap.model}
    add = link("admin:usage_price_add", **names, tenant=gap.price_for or None, **_price_from(gap.first_day))
    if gap.price_for is not None:
        return [("Add the rate", add), reprice]
    return [("Add a price", add), ("Add an alias", link("add-alias", **names)), reprice]


class AliasForm(forms.Form):
    target = forms.TypedChoiceField(
        label="Is another name for",
        help_text="The most alike come first.",
        coerce=int,
        widget=forms.Select({"size": 8}),
    )

    def __init__(self, data: Any, provider: str, name: str) -> None:
        super().__init__(data)
        self.name, self.models = name, {model.pk: model for model in alias_candidates(provider, name)}
        choices = [(model.pk, str(model)) for model in self.models.values()]
        self.fields["target"].choices = choices  # type: ignore[attr-defined]

    def clean_target(self) -> LLMModel:
        model = self.models[self.cleaned_data["target"]]
        try:
            checked_alias(self.name, model)
        except BadInput as error:
            raise invalid(error) from None
        return model


@page("unpriced/alias/", name="add-alias", permission="usage.change_llmmodel")
def alias_page(request: HttpRequest) -> HttpResponse:
    name = values.required("model", model_name, request.GET.get("model"))
    provider = current_book().provider(
        values.optional("provider", values.name, request.GET.get("provider")) or "", name
    )
    form = AliasForm(request.POST if request.method == "POST" else None, provider, name)
    of_bill = request.GET.get("of") == "bill"
    back = ("Reconcile", link("reconciliation")) if of_bill else ("Unpriced and approximate calls", link("unpriced"))
    if form.is_valid():
        with editing_as(request) as edit:
            model = form.cleaned_data["target"]
            edit.add_alias(model, name)
            messages.success(request, f"{name} is now an alias of {model}.")
        return HttpResponseRedirect(back[1])
    context = {
        "form": form,
        "of_bill": of_bill,
        "provider": provider,
        "add_price": link("admin:usage_price_add", provider=provider or None, model=name),
        "crumbs": [back],
    }
    return render_page(request, "usage/prices/alias_form.html", "Add an alias", context)
