from collections.abc import Sequence

from usage import values
from usage.errors import BadInput, shown
from usage.models import ApiKey, Tenant
from usage.models.keys import Scope


def create_api_key(name: str, scopes: Sequence[str], tenant: str | None = None) -> tuple[ApiKey, str]:
    """The key and its secret."""
    for scope in scopes or [""]:
        if scope not in Scope.values:
            raise BadInput(f"{shown(scope)} is not one of {', '.join(Scope.values)}", "scope")
    key = ApiKey(name=values.required("name", values.name, name), scopes=list(dict.fromkeys(scopes)))
    if tenant is not None:
        key.tenant, _ = Tenant.objects.get_or_create(slug=values.required("tenant", values.tenant_slug, tenant))
    return key, key.issue()
