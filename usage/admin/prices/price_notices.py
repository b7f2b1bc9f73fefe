"""Editing the price book from a page, and telling the admin which stored calls that bears on."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.contrib import messages
from django.http import HttpRequest
from django.template.defaultfilters import pluralize
from django.utils.html import format_html

from usage.links import link
from usage.prices.editing import Edit, editing
from usage.prices.impact import Affected

_MOST_NOTICES = 3


@contextmanager
def editing_as(request: HttpRequest) -> Iterator[Edit]:
    with editing(request.user.get_username()) as edit:
        yield edit
        affected = edit.affected()
    for calls in affected if len(affected) <= _MOST_NOTICES else [_together(affected)]:
        messages.info(request, _notice(calls))


def _together(affected: list[Affected]) -> Affected:
    tenants = {calls.tenant for calls in affected}
    return Affected(
        provider="",
        model="",
        tenant=tenants.pop() if len(tenants) == 1 else None,
        first_day=min(calls.first_day for calls in affected),
        last_day=max(calls.last_day for calls in affected),
        calls=sum(calls.calls for calls in affected),
    )


def _notice(calls: Affected) -> str:
    days = {"from": calls.first_day, "to": calls.last_day}
    return format_html(
        "This affects {} stored call{} of {}, {}. No stored cost changes until you apply a repricing. "
        '<a class="font-semibold underline" href="{}">Preview the repricing</a>',
        f"up to {calls.calls:,}" if calls.calls > 1 else 1,
        pluralize(calls.calls),
        calls.model or "several models",
        f"on {calls.last_day}" if calls.first_day == calls.last_day else f"from {calls.first_day} to {calls.last_day}",
        link("reprice", tenant=calls.tenant, model=calls.model or None, **days),
    )
