from collections.abc import Sequence

from usage import values
from usage.errors import BadInput, shown
from usage.models import ApiKey
from usage.models.keys import Scope
from usage.models.tenants import tenant_for


def create_api_key(name: str, scopes: Sequence[str], tenant: str | None = None) -> tuple[ApiKey, str]:
    """The key and its secret."""
    for scope in scopes or [""]:
        if scope not in Scope.values:
            raise BadInput(f"{shown(scope)} is not one of {', '.join(Scope.values)}", "scope")
    key = ApiKey(name=values.required("name", values.name, name), scopes=list(dict.fromkeys(scopes)))
    if tenant is not None:
        key.tenant = tenant_for(values.required("tenant", values.tenant_slug, tenant))
    return key, key.issue()
