from rest_framework.exceptions import NotFound
from rest_framework.views import APIView

from usage.errors import shown
from usage.models import ApiKey, Tenant
from usage.models.keys import Scope
from usage.period import Period

WORKSPACE = "workspaces/<str:tenant>/token-usage/"


class ApiView(APIView):
    read_scope: str = Scope.READ
    write_scope: str = Scope.ADMIN
    # What an admin login needs instead of a scope.
    read_permission = "usage.view_call"
    write_permission = "usage.change_call"

    @property
    def bound_tenant(self) -> Tenant | None:
        """The only tenant that this caller may reach, if its key names one."""
        return self.request.auth.tenant if isinstance(self.request.auth, ApiKey) else None

    @property
    def caller(self) -> str:
        """For records of who did what."""
        key = self.request.auth
        return f"API key {key.name}" if isinstance(key, ApiKey) else self.request.user.get_username()

    def tenant(self, slug: str) -> Tenant:
        """Another's tenant is not found, exactly as one that does not exist."""
        bound = self.bound_tenant
        found = bound if bound else Tenant.objects.filter(slug=slug).first()
        if found is None or found.slug != slug:
            raise NotFound(f"There is no tenant {shown(slug)}.")
        return found

    def chosen_tenant(self) -> Tenant | None:
        """That of `?tenant=`, else the key's, else None for all."""
        slug = self.param("tenant")
        return self.tenant(slug) if slug else self.bound_tenant

    def param(self, name: str) -> str | None:
        return self.request.query_params.get(name) or None

    def period(self) -> Period:
        return Period.parse(self.param("period"), self.param("from"), self.param("to"))
