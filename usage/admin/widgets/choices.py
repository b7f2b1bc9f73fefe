"""Showing a page's choices again when one of them is refused, with the error beside its field."""

from collections.abc import Mapping
from datetime import date

from django import forms
from django.http import QueryDict

from usage.access import Reach
from usage.errors import BadInput
from usage.ledger.dimensions import DIMENSIONS
from usage.period import NAMES

_LABELS = {"groupBy": "Group by", "thenBy": "Then by", "filter": "Add a filter", "value": "Its value", "q": "Search"}
_MOST_FIELDS = 40


def add_error(form: forms.Form, error: BadInput) -> None:
    if error.field in form.fields:
        form.add_error(error.field, error.reason)
    else:
        form.add_error(None, str(error))


def refused_choices(query: QueryDict, error: BadInput, reach: Reach) -> forms.Form:
    """A form with a field for each parameter of the URL, and the error beside its field."""
    form = forms.Form(query, label_suffix="")
    for name in list(query)[:_MOST_FIELDS]:
        label = _LABELS.get(name) or (DIMENSIONS[name].title if name in DIMENSIONS else name.capitalize())
        widget = _widget(name, query.get(name, ""), reach)
        form.fields[name] = forms.CharField(label=label, required=False, widget=widget)
    add_error(form, error)
    return form


def day_input(value: str) -> forms.Widget:
    """A browser's date field would show nothing for a time, or for a date that it cannot read."""
    try:
        is_day = not value or date.fromisoformat(value).isoformat() == value
    except ValueError:
        is_day = False
    return forms.TextInput({"type": "date" if is_day else "text"})


def _widget(name: str, value: str, reach: Reach) -> forms.Widget:
    if name in ("from", "to"):
        return day_input(value)
    if name == "tenant":
        return _select({"": "All tenants"} | {slug: slug for slug in reach.slugs()}, value)
    if name == "period":
        return _select({"": "Chosen days"} | NAMES, value)
    if name in ("groupBy", "thenBy", "filter"):
        return _select({"": "Nothing"} | {key: dimension.title for key, dimension in DIMENSIONS.items()}, value)
    return forms.TextInput()


def _select(titles: Mapping[str, str], value: str) -> forms.Widget:
    return forms.Select(choices=list({**titles, value: titles.get(value, value)}.items()))
