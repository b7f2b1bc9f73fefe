"""The catalogue's age on the Models page, and the button that updates it."""

from typing import Any

from django.conf import settings
from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.views.decorators.http import require_POST

from usage.admin.widgets.pages import page
from usage.errors import BadInput
from usage.formatting import counted
from usage.links import link
from usage.prices.catalogue_age import age_in_words, last_refusal, load_in_force
from usage.prices.catalogue_sync import LoadReport, update_prices


def catalogue_context() -> dict[str, Any]:
    load = load_in_force()
    return {
        "catalogue_age": age_in_words(load) if load else "",
        "catalogue_refusal": last_refusal(),
        "catalogue_is_updated_daily": settings.UPDATE_PRICES,
    }


@page("prices/update-catalogue/", name="update-catalogue", permission="usage.change_price")
@require_POST
def update_catalogue(request: HttpRequest) -> HttpResponse:
    try:
        _announce(request, update_prices())
    except BadInput as error:
        messages.error(request, str(error))
    return HttpResponseRedirect(link("admin:usage_llmmodel_changelist"))


def _announce(request: HttpRequest, report: LoadReport) -> None:
    words = (
        f"The catalogue is up to date: {counted(len(report.added), 'model')} added, {len(report.changed):,} changed."
    )
    if report.changed:
        words += " History lists the changes. Stored costs stay as they are until you reprice them."
    messages.success(request, words)
    if report.overtaken:
        models = ", ".join(sorted({row.model for row in report.overtaken})[:10])
        messages.warning(request, f"The catalogue has moved past your own prices, which still apply, for: {models}.")
