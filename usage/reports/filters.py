"""A filter for each dimension, for the API, the admin and the report command alike."""

import re
from collections.abc import Mapping
from typing import Any

import django_filters
from django.db.models import QuerySet

from usage.access import Whose
from usage.errors import BadInput, shown
from usage.ledger.dimensions import (
    DIMENSIONS,
    NOT_PREFIX,
    TAG_PREFIX,
    TENANT,
    Dimension,
    OtherThan,
    TimeDimension,
    dimension_named,
)
from usage.models import Call
from usage.period import Period
from usage.prices.names import base_models
from usage.replies import NONE_KEY

MOST_TAG_FILTERS = 10
# A generated client can send an object in this form, but no parameter whose name it does not know.
_TAG_IN_BRACKETS = re.compile(r"^tag\[(.+)\]$")

Filters = Mapping[str, str]
"""The value that each dimension must have, by its name. "" chooses the calls that lack it."""


class DimensionFilter(django_filters.CharFilter):
    def __init__(self, dimension: Dimension) -> None:
        super().__init__(label=dimension.title)
        self.dimension = dimension

    def about(self, name: str) -> str:
        if name != self.dimension.name:
            return f"Another name for {self.dimension.name}."
        if isinstance(self.dimension, TimeDimension):
            return f"One {name}, as a row of the spend report gives it."
        return f"{self.dimension.title}. {NONE_KEY} chooses the calls that have none."

    def checked(self, text: str) -> str:
        dimension = self.dimension
        if isinstance(dimension, TimeDimension):
            dimension.span(text)
        elif isinstance(dimension, OtherThan):
            dimension.left_out(text)
        elif dimension.choices and text not in dimension.choices:
            raise BadInput(f"must be one of {', '.join(dimension.choices)}, not {shown(text)}", dimension.name)
        return "" if text == NONE_KEY else text

    def filter(self, rows: QuerySet[Any], text: str) -> QuerySet[Any]:
        if not text:
            return rows
        return rows.filter(self.dimension.condition(rows.model, [self.checked(text)]))


class DimensionFilters(django_filters.FilterSet):
    """There is no tenant filter: whose spend a caller may see is settled before any filter."""

    def __init__(self, data: Any = None, queryset: Any = None, *, request: Any = None, prefix: Any = None) -> None:
        super().__init__(data, queryset, request=request, prefix=prefix)
        tags = [
            name for name in self.data if name.startswith((TAG_PREFIX, NOT_PREFIX)) or _TAG_IN_BRACKETS.fullmatch(name)
        ]
        if len(tags) > MOST_TAG_FILTERS:
            raise BadInput(f"A report can filter by {MOST_TAG_FILTERS} tags at most.")
        for name in tags:
            self.filters[name] = DimensionFilter(dimension_named(_TAG_IN_BRACKETS.sub(rf"{TAG_PREFIX}\1", name), name))

    @classmethod
    def get_filters(cls) -> dict[str, Any]:
        filters: dict[str, Any] = {}
        for dimension in DIMENSIONS.values():
            if dimension is not TENANT:
                filters |= {name: DimensionFilter(dimension) for name in (dimension.name, *dimension.other_names)}
        return filters | cls.declared_filters

    def chosen(self) -> dict[str, str]:
        chosen: dict[str, str] = {}
        for name, each in self.filters.items():
            if isinstance(each, DimensionFilter) and (text := self.data.get(name, "").strip()):
                value = each.checked(text)
                if chosen.setdefault(each.dimension.name, value) != value:
                    raise BadInput(f"differs from {each.dimension.name}, which is another name for it", name)
        return chosen


def parse_filters(query: Mapping[str, Any]) -> dict[str, str]:
    """The filters among some parameters. Any other parameter is left unread."""
    return DimensionFilters(query, Call.objects.none()).chosen()


def period_of(filters: Filters) -> Period | None:
    """The days of the hour, day, week or month that the filters name, if they name one."""
    for name, text in filters.items():
        if isinstance(dimension := dimension_named(name), TimeDimension):
            return dimension.days(text)
    return None


def model_warnings(filters: Filters, tenant: Whose = None) -> list[str]:
    """`model` takes a name as calls reported it, which is often not the one that people know it by."""
    name = filters.get("model")
    if not name:
        return []
    others = sorted({reported for (_, reported), base in base_models(tenant).items() if base == name} - {name})
    if not others:
        return []
    return [f"model={name} leaves out the calls that report it as {', '.join(others[:5])}. baseModel={name} has them."]
