import json
from decimal import Decimal
from typing import Any

from django.db import models

from usage import exactjson


def money(verbose_name: str | None = None, **options: Any) -> Any:
    return models.DecimalField(verbose_name, max_digits=32, decimal_places=12, **options)


def label(verbose_name: str | None = None, **options: Any) -> Any:
    """A caller's id or name, empty when there is none. Byte order is much faster to index than a language's."""
    return models.TextField(verbose_name, blank=True, db_collation="C", **options)


def unchecked_tenant() -> Any:
    """For the hot tables, where a foreign key would cost a look-up a row. DailySpend's keeps the tenant alive."""
    return models.ForeignKey("usage.Tenant", models.DO_NOTHING, related_name="+", db_constraint=False, db_index=False)


class ExactEncoder(json.JSONEncoder):
    """With `ExactDecoder`, for a JSON field that holds money."""

    def encode(self, value: Any) -> str:
        return exactjson.dumps(value)


class ExactDecoder(json.JSONDecoder):
    def __init__(self) -> None:
        super().__init__(parse_float=Decimal)
