import json
from decimal import Decimal
from typing import Any

from django.db import models

from usage import exactjson
from usage.encryption import decrypt, encrypt
from usage.formatting import USD


def money(verbose_name: str | None = None, **options: Any) -> Any:
    return models.DecimalField(verbose_name, max_digits=32, decimal_places=12, **options)


def percent(verbose_name: str | None = None, **options: Any) -> Any:
    return models.DecimalField(verbose_name, max_digits=8, decimal_places=4, **options)


def currency(**options: Any) -> Any:
    return models.CharField(max_length=3, default=USD, db_default=USD, **options)


def label(verbose_name: str | None = None, **options: Any) -> Any:
    """A column for a caller's id or name, empty if there is none. The C collation is much faster to index."""
    return models.TextField(verbose_name, blank=True, db_collation="C", **options)


def unchecked_tenant() -> Any:
    """No constraint, which would cost the hot tables a look-up a row. DailySpend's key protects the tenant."""
    return models.ForeignKey("usage.Tenant", models.DO_NOTHING, related_name="+", db_constraint=False, db_index=False)


class SecretField(models.TextField):
    """Plain text in Python, and encrypted in the database, so a query can compare it only with ""."""

    def from_db_value(self, value: str | None, expression: Any, connection: Any) -> str | None:
        return None if value is None else decrypt(value)

    def get_prep_value(self, value: Any) -> str | None:
        text = super().get_prep_value(value)
        return None if text is None else encrypt(text)


class ExactEncoder(json.JSONEncoder):
    def encode(self, value: Any) -> str:
        return exactjson.dumps(value)


class ExactDecoder(json.JSONDecoder):
    def __init__(self) -> None:
        super().__init__(parse_float=Decimal)
