import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponseBase
from rest_framework.exceptions import NotFound
from rest_framework.permissions import SAFE_METHODS
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from usage.access import NOT_YOURS, Reach, Whose, reach_of
from usage.api.warnings import HEADER, WatchedQuery, with_warnings
from usage.budgets.similar_tenants import without_similar_tenants
from usage.days import regrouping_warnings, zone_name
from usage.errors import BadInput, shown
from usage.ledger.dimensions import TENANT
from usage.live.limits import live_traffic
from usage.models import ApiKey, Tenant
from usage.models.keys import KeyScope
from usage.models.tenants import find_tenant, tenant_named
from usage.period import LENGTHS, Period

WORKSPACE = "workspaces/<str:tenant>/token-usage/"


class ApiView(APIView):
    read_scope: str = KeyScope.READ
    write_scope: str = KeyScope.ADMIN
    # The permissions that an admin login needs in place of a key's scope.
    read_permission = "usage.view_call"
    write_permission = "usage.change_call"
    for_limited_logins = False
    """Whether the view keeps to `reach`."""
    for_customers = False
    """Whether a key with the charges scope may read it."""

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        if self.write_scope != KeyScope.INGEST or request.method == "GET":
            return super().dispatch(request, *args, **kwargs)
        with live_traffic():
            return super().dispatch(request, *args, **kwargs)

    def initialize_request(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Request:
        # Middleware may have left warnings on the request.
        self._warnings: list[str] = list(getattr(request, "warnings", []))
        self._query = WatchedQuery(request.META.get("QUERY_STRING", "").encode("iso-8859-1"))
        vars(request)["GET"] = self._query
        return super().initialize_request(request, *args, **kwargs)

    def finalize_response(self, request: Request, response: Any, *args: Any, **kwargs: Any) -> Response:
        is_report = self.is_report(request)
        warnings = [*self._warnings, *self._query.warnings(), *(regrouping_warnings() if is_report else ())]
        if not isinstance(response, Response):
            if warnings:
                response[HEADER] = json.dumps(warnings)
        elif response.status_code < 400 and (warnings or is_report):
            response.data = with_warnings(response.data, warnings, zone_name() if is_report else "")
        return super().finalize_response(request, response, *args, **kwargs)

    def is_report(self, request: Request) -> bool:
        """A report has `warnings` even when there are none."""
        return False

    def warn(self, *sentences: str) -> None:
        self._warnings += sentences

    def for_this_caller(self, warnings: list[str]) -> list[str]:
        """The warnings that this caller may see: a key that is bound to a tenant is told of no other tenant."""
        return without_similar_tenants(warnings) if self.bound_tenant else warnings

    @cached_property
    def reach(self) -> Reach:
        """The tenants for which this caller may do what it asks."""
        permission = self.read_permission if self.request.method in SAFE_METHODS else self.write_permission
        return reach_of(self.request.auth or self.request.user, permission)

    @property
    def bound_tenant(self) -> Tenant | None:
        """The only tenant that this caller may reach, if its key names one."""
        return self.request.auth.tenant if isinstance(self.request.auth, ApiKey) else None

    @property
    def bound_user(self) -> str:
        """The end user whose calls and reservations this caller's all are, if its key names one."""
        return self.request.auth.end_user if isinstance(self.request.auth, ApiKey) else ""

    @property
    def caller(self) -> str:
        key = self.request.auth
        return f"API key {key.name}" if isinstance(key, ApiKey) else self.request.user.get_username()

    def tenant(self, slug: str) -> Tenant:
        """Another's tenant is not found, exactly as one that does not exist."""
        if bound := self.bound_tenant:
            # An app keeps its key and its slug when its tenant is merged into another.
            if slug != bound.slug and find_tenant(slug) != bound:
                raise NotFound(f"There is no tenant {shown(slug)}.")
            return bound
        if self.reach.is_limited and not self.reach.tenants().filter(slug=slug).exists():
            raise NotFound(NOT_YOURS)
        try:
            return tenant_named(slug)
        except BadInput as error:
            raise NotFound(error.reason) from None

    def chosen_tenant(self) -> Tenant | None:
        """The tenant in `?tenant=`, else the key's own, else None for all tenants."""
        slug = self.chosen_slug()
        return self.tenant(slug) if slug else self.bound_tenant

    def whose(self) -> Whose:
        """The tenant in `?tenant=`, else all that the caller may see."""
        return self.chosen_tenant() or self.reach

    def chosen_slug(self) -> str | None:
        for name in (TENANT.name, *TENANT.other_names):
            if slug := self.param(name):
                return slug
        return None

    def param(self, name: str) -> str | None:
        return self.request.query_params.get(name) or None

    def choice(self, name: str, choices: Sequence[str]) -> str | None:
        if (value := self.param(name)) and value not in choices:
            raise BadInput(f"must be one of {', '.join(choices)}, not {shown(value)}", name)
        return value

    def wants_csv(self) -> bool:
        if (kind := self.param("format")) not in (None, "json", "csv"):
            raise BadInput(f"must be json or csv, not {shown(kind)}", "format")
        return kind == "csv"

    def period(self) -> Period:
        name, first, last = map(self.param, ("period", "from", "to"))
        if name and first and (last or name in LENGTHS):
            self.warn("The parameter 'period' was ignored, since dates were given.")
        return Period.parse(name, first, last)


class ReportView(ApiView):
    def is_report(self, request: Request) -> bool:
        return request.method == "GET"


class WorkspaceView(ReportView):
    """A report on the one tenant in its path, which it finds with `tenant`."""

    for_limited_logins = True


def stored_row(rows: QuerySet[Any], id: int) -> Any:
    if row := rows.filter(pk=id).first():
        return row
    raise NotFound(f"There is no {rows.model._meta.verbose_name} {shown(id)}.")
