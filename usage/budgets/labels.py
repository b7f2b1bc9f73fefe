"""The dimensions by which a budget can choose its calls. The API, the form and the SQL all read this table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import msgspec
from django.utils.text import camel_case_to_spaces
from msgspec import UNSET, UnsetType

from usage import values
from usage.budgets.estimates import Estimate
from usage.errors import BadInput, shown
from usage.ledger.dimensions import BASE_MODEL, CASE, DIMENSIONS, MODEL_KEY, SKILL, USER, Dimension, Table, TagDimension
from usage.ledger.entry import Entry
from usage.ledger.tags import MAX_KEY, checked_tags, decoded_tags
from usage.metering.book import PriceBook
from usage.models import DailyLabelEstimate, DailyTagSpend
from usage.models.budgets import Labelled
from usage.models.calls import OWN_RUN
from usage.prices.names import base_model, base_model_meant
from usage.prices.store import current_book
from usage.replies import Reply


@dataclass(frozen=True)
class Label:
    level: str
    """The word for it, as in "each user". Budgets store this word."""
    field: str
    """Its name in the API."""
    dimension: Dimension

    @property
    def attribute(self) -> str:
        """The field's name in Python."""
        return camel_case_to_spaces(self.field).replace(" ", "_")

    def checked(self, value: object) -> str:
        """The name in a budget or a top-up."""
        return values.name(value)

    def meant_by(self, name: str) -> str:
        """The name under which calls count, for one that a person wrote."""
        return name

    def of_call(self, call: Entry, book: PriceBook) -> list[str]:
        return _unless_empty(getattr(call, self.dimension.column))

    def of_request(self, sent: Mapping[str, object], estimate: Estimate) -> list[str]:
        return _unless_empty(values.optional(self.field, values.name, sent.get(self.field)))

    def is_in(self, table: Table) -> bool:
        return self.dimension.is_in(table)

    @property
    def name_sql(self) -> str:
        """SQL for a row's name. The statements that it is part of are in `usage.budgets.spend_sql`."""
        return self.dimension.column

    @property
    def condition_sql(self) -> str:
        """SQL for whether a row counts under `account.name`."""
        # An index that leaves out the empty names serves only a statement that says so too.
        return f"{self.dimension.column} = account.name AND {self.dimension.column} <> ''"


class _Provider(Label):
    def meant_by(self, name: str) -> str:
        return current_book().provider(name, "")

    def of_request(self, sent: Mapping[str, object], estimate: Estimate) -> list[str]:
        return _unless_empty(estimate.provider)


class _Model(Label):
    """All the names and sellers of a model count under its base name."""

    name_sql = f"coalesce(%(base_models)s::jsonb ->> ({MODEL_KEY}), model)"
    condition_sql = f"{MODEL_KEY} = ANY(account.model_keys)"

    def meant_by(self, name: str) -> str:
        return base_model_meant(current_book(), name)

    def of_call(self, call: Entry, book: PriceBook) -> list[str]:
        return _unless_empty(call.model and base_model(book, call.provider, call.model))

    def of_request(self, sent: Mapping[str, object], estimate: Estimate) -> list[str]:
        return _unless_empty(estimate.base_model)


class _Tag(Label):
    """A name is KEY=VALUE, and a call has one for each of its tags."""

    name_sql = "key || '=' || value"
    condition_sql = (
        "key = split_part(account.name, '=', 1) AND value = substr(account.name, strpos(account.name, '=') + 1)"
    )

    def checked(self, value: object) -> str:
        key, _, text = values.name(value, MAX_KEY + 1 + values.MAX_NAME).partition("=")
        if not (key.strip() and text.strip()):
            raise BadInput(f"must be a key and a value, as in team=search or team=*, not {shown(value)}")
        return f"{values.name(key.strip(), MAX_KEY)}={values.name(text.strip())}"

    def of_call(self, call: Entry, book: PriceBook) -> list[str]:
        return self._names(call.tags)

    def of_request(self, sent: Mapping[str, object], estimate: Estimate) -> list[str]:
        return self._names(values.optional("tags", checked_tags, sent.get("tags")))

    def is_in(self, table: Table) -> bool:
        return table in (DailyTagSpend, DailyLabelEstimate)

    def _names(self, tags: str | None) -> list[str]:
        # No budget can name a key with = in it, and such a tag must not pass for another.
        return [f"{key}={value}" for key, value in decoded_tags(tags).items() if "=" not in key]


class _Run(Label):
    """A call that names no run is a run of its own, and under no run's budget."""

    name_sql = f"CASE WHEN NOT starts_with(run_id, '{OWN_RUN}' || source || ':') THEN run_id END"

    def of_call(self, call: Entry, book: PriceBook) -> list[str]:
        return _unless_empty(call.named_run_id)


def _unless_empty(name: str | None) -> list[str]:
    return [name] if name else []


LABELS = {
    label.level: label
    for label in (
        Label("user", "userId", USER),
        Label("skill", "skillId", SKILL),
        _Provider("provider", "provider", DIMENSIONS["provider"]),
        _Model("model", "model", BASE_MODEL),
        _Tag("tag", "tag", TagDimension("tag", "Tag", "tags")),
        Label("case", "caseId", CASE),
        _Run("run", "runId", DIMENSIONS["runId"]),
    )
}
FIELDS = {label.field: label for label in LABELS.values()}
OTHER_LABELS = [label for level, label in LABELS.items() if level not in ("user", "skill")]
"""Those that have no column of their own in budgets, top-ups and reservations."""

if TYPE_CHECKING:
    WithLabel = Reply
else:
    WithLabel = msgspec.defstruct(
        "WithLabel",
        [(label.attribute, str | UnsetType | None, UNSET) for label in OTHER_LABELS],
        bases=(Reply,),
        kw_only=True,
        module=__name__,
    )
    """A reply with a field for each of the other labels."""


def show_label(reply: Reply, row: Labelled, name: str) -> None:
    """Put a name into the reply's field for the row's label, if there is a name."""
    if name:
        setattr(reply, LABELS[row.level].attribute, name)
