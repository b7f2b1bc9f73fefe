"""What spend can be grouped and filtered by. Filters, `groupBy`, CSV columns, Explore and the schema all read this."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import msgspec
from django.db import models
from django.db.models import F, Func, Q, TextField, Value
from django.db.models.functions import Coalesce, Concat

from usage import exactjson, values
from usage.days import day_of, local, zone_name
from usage.errors import BadInput, shown
from usage.ledger.tags import MAX_KEY
from usage.models import Call, Tenant
from usage.models.calls import Source, Status, call_day
from usage.period import Period, parse_day
from usage.prices.names import base_models, tiers_by_name
from usage.prices.store import current_book

TAG_PREFIX = "tag:"
NOT_PREFIX = "not:"
# No provider's id contains this character, so it can join a provider and a model into one key.
_SEPARATOR = "\x1f"
MODEL_KEY = f"provider || '{_SEPARATOR}' || model"
_DATE = re.compile(r"\d{4}-\d\d-\d\d")

Table = type[models.Model]


@dataclass(frozen=True)
class Dimension:
    """A label that is a column of the calls. A call that lacks it has "" there, and null in a reply."""

    name: str
    """The name in `groupBy`, in a filter and in a row of a reply."""
    title: str
    column: str
    other_names: Sequence[str] = ()
    choices: Sequence[str] = ()
    indexed: bool = False
    """Whether the calls have an index on the tenant and this column."""

    def is_in(self, table: Table) -> bool:
        return any(field.attname == self.column for field in table._meta.fields)

    def expression(self, table: Table) -> Any:
        """The expression to group by, in the table of calls or in a table of totals."""
        return F(self.column)

    def condition(self, table: Table, chosen: Collection[str]) -> Q:
        return Q((f"{self.column}__in", list(chosen)))

    def text(self, value: Any) -> str:
        """A row's value as a filter takes it."""
        return str(value or "")


class ProviderDimension(Dimension):
    def condition(self, table: Table, chosen: Collection[str]) -> Q:
        book = current_book()
        return Q(provider__in={*chosen, *(book.provider(name, "") for name in chosen)})


class TenantDimension(Dimension):
    """A column of the call's tenant, as it stands today."""

    def is_in(self, table: Table) -> bool:
        return True

    def expression(self, table: Table) -> Any:
        return F(f"tenant__{self.column}")

    def condition(self, table: Table, chosen: Collection[str]) -> Q:
        # With the ids at hand, PostgreSQL uses the indexes that lead with the tenant.
        tenants = Tenant.objects.filter(super().condition(Tenant, chosen))
        return Q(tenant__in=list(tenants.values_list("id", flat=True)))


@dataclass(frozen=True)
class ModelDimension(Dimension):
    """Something that the price book says of a call's model, as it stands today."""

    lookup: Callable[[], Mapping[tuple[str, str], str]] = dict
    defaults_to_model: bool = False

    def is_in(self, table: Table) -> bool:
        return MODEL.is_in(table)

    def expression(self, table: Table) -> Any:
        known = by_model_key(self.lookup())
        key = Concat("provider", Value(_SEPARATOR), "model", output_field=TextField())
        found = Func(
            Value(known), key, template="(%(expressions)s)", arg_joiner="::jsonb ->> ", output_field=TextField()
        )
        return Coalesce(found, F("model") if self.defaults_to_model else Value(""), output_field=TextField())

    def condition(self, table: Table, chosen: Collection[str]) -> Q:
        known = self.lookup()
        matching = _any_model([model for model, value in known.items() if value in chosen])
        if self.defaults_to_model:
            named_otherwise = [model for model, value in known.items() if model[1] in chosen and value not in chosen]
            return matching | (Q(model__in=list(chosen)) & ~_any_model(named_otherwise))
        if "" in chosen:
            return matching | ~_any_model(known)
        return matching


def by_model_key(known: Mapping[tuple[str, str], str]) -> str:
    """A JSON object in which SQL can look up a row's `MODEL_KEY`."""
    return exactjson.dumps({_SEPARATOR.join(model): value for model, value in known.items()})


def _any_model(pairs: Collection[tuple[str, str]]) -> Q:
    condition = Q(model__in=[])
    for provider in {provider for provider, _ in pairs}:
        condition |= Q(provider=provider, model__in=[name for seller, name in pairs if seller == provider])
    return condition


class TimeDimension(Dimension):
    """An hour, day, week or month in the ledger's time zone. A week begins on Monday, and is named by that day."""

    def is_in(self, table: Table) -> bool:
        return table is Call or self.name != "hour"

    def expression(self, table: Table) -> Any:
        if self.name == "hour":
            hour = (Value("hour"), F("called_at"), Value(zone_name()))
            return Func(*hour, function="date_trunc", output_field=models.DateTimeField())
        day: Any = call_day() if table is Call else F("day")
        if self.name == "week":
            monday = "date_trunc('week', (%(expressions)s)::timestamp)::date"
            return Func(day, template=monday, output_field=models.DateField())
        if self.name == "month":
            return Func(day, template="to_char((%(expressions)s)::timestamp, 'YYYY-MM')", output_field=TextField())
        return day

    def condition(self, table: Table, chosen: Collection[str]) -> Q:
        condition = Q(pk__in=[])
        for text in map(self.text, chosen):
            if table is Call:
                start, end = self.span(text)
                condition |= Q(called_at__gte=start, called_at__lt=end)
            else:
                condition |= Q(day__range=self.days(text).days)
        return condition

    def text(self, value: Any) -> str:
        if isinstance(value, datetime):
            return f"{_hour_of(value):%Y-%m-%dT%H:%M}:00Z"
        return str(value)

    def containing(self, moment: datetime) -> str:
        """The hour, day, week or month that a moment lies in, as a filter names it."""
        if self.name == "hour":
            return self.text(moment)
        if self.name == "month":
            return f"{day_of(moment):%Y-%m}"
        return str(self.days(str(day_of(moment))).first)

    def days(self, text: str) -> Period:
        """The days of the hour, day, week or month that a filter names."""
        if self.name == "hour":
            return Period(day := day_of(self.span(text)[0]), day)
        if self.name == "month":
            return Period(*Period.parse_month(text).days)
        return Period.around(parse_day(text, self.name), self.name)

    def span(self, text: str) -> tuple[datetime, datetime]:
        """The start and the exclusive end of the hour, day, week or month that a filter names."""
        if self.name == "hour":
            if _DATE.fullmatch(text):
                raise BadInput(f"must have a time, as in {text}T14:00:00Z. For the whole day, use day", "hour")
            start = _hour_of(values.required("hour", values.moment, text))
            return start, start + timedelta(hours=1)
        days = self.days(text)
        return days.start, days.end


def _hour_of(moment: datetime) -> datetime:
    """The start of a moment's hour. In some zones that is at half past in UTC."""
    return moment.replace(second=0, microsecond=0) - timedelta(minutes=local(moment).minute)


@dataclass(frozen=True)
class TagDimension(Dimension):
    key: str = ""

    def is_in(self, table: Table) -> bool:
        return table is Call

    def expression(self, table: Table) -> Any:
        # Django's own key lookups would take a key such as "2024" for a place in a list.
        template = """coalesce(%(expressions)s::text, '') COLLATE "C\""""
        return Func(F("tags"), Value(self.key), template=template, arg_joiner=" ->> ", output_field=TextField())

    def condition(self, table: Table, chosen: Collection[str]) -> Q:
        return Q(models.lookups.In(self.expression(table), list(chosen)))


@dataclass(frozen=True, kw_only=True)
class OtherThan(Dimension):
    """A filter for the calls that have none of some values of a dimension. It takes them as a JSON list."""

    dimension: Dimension

    def is_in(self, table: Table) -> bool:
        return self.dimension.is_in(table)

    def condition(self, table: Table, chosen: Collection[str]) -> Q:
        left_out = [value for text in chosen for value in self.left_out(text)]
        return ~(
            Q(tenant__slug__in=left_out) if self.dimension is TENANT else self.dimension.condition(table, left_out)
        )

    def left_out(self, text: str) -> list[str]:
        try:
            return [values.storable(value) for value in msgspec.json.decode(text, type=list[str])]
        except ValueError:
            raise BadInput(f'must be a JSON list such as ["a", "b"], not {shown(text)}', self.name) from None


def other_than(dimension: Dimension, left_out: Collection[str]) -> dict[str, str]:
    """The parameter that leaves these values out."""
    return {f"{NOT_PREFIX}{dimension.name}": exactjson.dumps(list(left_out))}


DAY = TimeDimension("day", "Day", "day")
HOUR = TimeDimension("hour", "Hour", "hour")
TENANT = Dimension("tenant", "Tenant", "tenant_id", ("workspaceId", "teamId"))
MODEL = Dimension("model", "Model as reported", "model", ("reportedModel",))
BASE_MODEL = ModelDimension("baseModel", "Model", "base_model", lookup=base_models, defaults_to_model=True)
SKILL = Dimension("skillId", "Skill", "skill_id", ("skill",))
USER = Dimension("userId", "User", "user_id", ("user",), indexed=True)
CASE = Dimension("caseId", "Case", "case_id", ("case",), indexed=True)

# A row of the spend report takes its fields in this order, so a new dimension goes at the end.
DIMENSIONS = {
    dimension.name: dimension
    for dimension in (
        DAY,
        TimeDimension("month", "Month", "month"),
        TENANT,
        ProviderDimension("provider", "Provider", "provider"),
        MODEL,
        ModelDimension("tier", "Tier", "tier", lookup=tiers_by_name),
        SKILL,
        Dimension("phase", "Phase", "phase"),
        HOUR,
        TimeDimension("week", "Week", "week"),
        USER,
        CASE,
        Dimension("stepName", "Step", "step_name", ("step",)),
        Dimension("serviceTier", "Service tier", "service_tier"),
        Dimension("source", "Source", "source", choices=tuple(Source.values)),
        Dimension("status", "Status", "status", choices=tuple(Status.values)),
        BASE_MODEL,
        Dimension("runId", "Run", "run_id", ("run", "skillRunId"), indexed=True),
        Dimension("requestId", "Request", "request_id", ("request",), indexed=True),
        Dimension("responseId", "Response", "response_id", indexed=True),
        TenantDimension("costCenter", "Cost centre", "cost_center"),
    )
}
GROUPINGS = f"{', '.join(DIMENSIONS)}, {TAG_PREFIX}KEY"


def dimension_named(name: str, field: str = "groupBy") -> Dimension:
    """Find a dimension by its name, an alias or its column."""
    if name.startswith(NOT_PREFIX) and not name.startswith(NOT_PREFIX * 2):
        inner = dimension_named(name.removeprefix(NOT_PREFIX), field)
        return OtherThan(f"{NOT_PREFIX}{inner.name}", f"{inner.title} other than", "", dimension=inner)
    if name.startswith(TAG_PREFIX):
        key = values.required(field, lambda text: values.name(text, MAX_KEY), name.removeprefix(TAG_PREFIX).strip())
        return TagDimension(f"{TAG_PREFIX}{key}", f"Tag {key}", "tags", key=key)
    for dimension in DIMENSIONS.values():
        if name in (dimension.name, dimension.column, *dimension.other_names):
            return dimension
    raise BadInput(f"{shown(name)} is not one of {GROUPINGS}", field)
