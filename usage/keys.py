from collections.abc import Sequence
from datetime import timedelta

from django.conf import settings
from django.db import connection
from django.utils import timezone

from usage import values
from usage.days import DAYS_SQL, Days, adopt
from usage.db.prepared import execute_often
from usage.errors import BadInput, shown
from usage.models import ApiKey
from usage.models.budgets import EACH
from usage.models.keys import KeyScope, key_hash
from usage.models.tenants import Tenant, tenant_for

# Writing `last_used_at` on every request would make each key a hot row.
_LAST_USED_STEP = timedelta(minutes=5)
_COLUMNS = [field.attname for field in ApiKey._meta.fields]
_WITH_HASH = f"""
    SELECT {", ".join(_COLUMNS)}, (SELECT slug FROM usage_tenant WHERE id = tenant_id), {DAYS_SQL}
    FROM usage_apikey WHERE hash = %s
"""


def create_api_key(
    name: str, scopes: Sequence[str], tenant: str | None = None, user: str | None = None
) -> tuple[ApiKey, str]:
    """Returns the key and its secret."""
    for scope in scopes or [""]:
        if scope not in KeyScope.values:
            raise BadInput(f"{shown(scope)} is not one of {', '.join(KeyScope.values)}", "scope")
    key = ApiKey(name=values.required("name", values.name, name), scopes=list(dict.fromkeys(scopes)))
    if user is not None:
        key.end_user = values.required("user", checked_user, user)
        if tenant is None or key.scopes != [KeyScope.INGEST]:
            raise BadInput("a user's key needs a tenant, and has the ingest scope alone", "user")
    if key.is_customers and (tenant is None or len(key.scopes) > 1):
        raise BadInput("a key with the charges scope needs a tenant, and has no other scope", "scope")
    if tenant is not None:
        key.tenant = tenant_for(values.required("tenant", values.tenant_slug, tenant))
    return key, key.issue()


def checked_user(value: object) -> str:
    user = values.name(value)
    if user == EACH:
        raise BadInput("must be one user's id")
    return user


def key_with_secret(secret: str) -> ApiKey | None:
    """Read on every request, so that a revocation holds at once. Through the ORM this took half a request's time.

    The same statement renews the time zone, which would otherwise cost live traffic one of its own.
    """
    with connection.cursor() as cursor:
        execute_often(cursor, _WITH_HASH, [key_hash(secret)])
        row = cursor.fetchone()
    if row is None:
        return None
    fields, (slug, *days) = row[: len(_COLUMNS)], row[len(_COLUMNS) :]
    adopt(Days(*days))
    key = ApiKey.from_db(connection.alias, _COLUMNS, fields)
    if key.tenant_id:
        key.tenant = Tenant.from_db(connection.alias, ["id", "slug"], [key.tenant_id, slug])
    return key


def note_use(key: ApiKey) -> None:
    now = timezone.now()
    if key.last_used_at is None or now - key.last_used_at > _LAST_USED_STEP:
        ApiKey.objects.filter(pk=key.pk).update(last_used_at=now)


def customers_page(secret: str, site: str = "") -> str:
    """The address that a key with the charges scope opens."""
    return f"{settings.PUBLIC_URL or site or settings.BASE_URL}/customer/{secret}"
