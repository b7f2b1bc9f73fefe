"""Which tenants a login or a key may see.

Django's `has_perm` knows nothing of limited groups (see `costtracker.permissions`). So a page or a route is closed to
their members, unless it asks `reach_of`.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, TypeVar

from django.contrib.auth.models import Group, Permission, User
from django.contrib.postgres.expressions import ArraySubquery
from django.db.models import Func, OuterRef, Q, QuerySet, TextField, Value
from django.db.models.functions import Concat
from django.utils import timezone

from usage.errors import BadInput
from usage.models import ApiKey, GroupAccess, Identity, Tenant
from usage.models.access import SIGN_IN_LASTS
from usage.models.tenants import find_tenant, tenant_named

Rows = TypeVar("Rows", bound=QuerySet[Any, Any])

VIEWING = (
    *("usage.view_call", "usage.view_run", "usage.view_case", "usage.view_tenant"),
    *("usage.view_budget", "usage.view_alert", "usage.view_closedstatement"),
)
EDITING_BUDGETS = ("usage.add_budget", "usage.change_budget", "usage.delete_budget")
LIMITABLE = (*VIEWING, *EDITING_BUDGETS, "usage.change_alert")
"""Any other permission covers the installation, and gives a limited group nothing."""
NOT_YOURS = "None of your tenants has that name."


@dataclass(frozen=True)
class Reach:
    """Some tenants, or all. It is true even when empty, so that `if tenant:` can never take it for all."""

    ids: frozenset[int] | None = None

    @classmethod
    def of(cls, whose: "Whose") -> "Reach":
        if isinstance(whose, Tenant):
            return cls(frozenset([whose.pk]))
        return whose or cls()

    def __contains__(self, tenant_id: int | None) -> bool:
        return self.ids is None or tenant_id in self.ids

    @property
    def is_limited(self) -> bool:
        return self.ids is not None

    @property
    def is_empty(self) -> bool:
        return self.ids == frozenset()

    def is_enough(self, for_limited_logins: bool) -> bool:
        """Whether it opens a page or a route. One that is not made for limited logins takes every tenant."""
        return not self.is_empty if for_limited_logins else not self.is_limited

    def narrowed_to(self, whose: "Whose") -> "Reach":
        other = Reach.of(whose)
        if self.ids is None or other.ids is None:
            return other if self.ids is None else self
        return Reach(self.ids & other.ids)

    def tenants(self) -> QuerySet[Tenant]:
        return rows_of(Tenant.objects.all(), self, "id")

    def slugs(self) -> list[str]:
        return list(self.tenants().values_list("slug", flat=True))

    def slugs_by_id(self) -> dict[int, str]:
        return dict(self.tenants().values_list("id", "slug"))

    def tenant_named(self, slug: str) -> Tenant:
        """The tenant that has this slug, or had it. One beyond the reach is refused as if there were none."""
        tenant = find_tenant(slug)
        if tenant and tenant.pk in self:
            return tenant
        if self.is_limited:
            raise BadInput(NOT_YOURS)
        return tenant_named(slug)


EVERY_TENANT = Reach()
NO_TENANT = Reach(frozenset())

Whose = Tenant | Reach | None
"""Whose spend a report is about: one tenant's, some tenants', or with None everyone's."""


def rows_of(rows: Rows, whose: Whose, field: str = "tenant") -> Rows:
    ids = Reach.of(whose).ids
    return rows if ids is None else rows.filter(Q((f"{field}__in", sorted(ids))))


def reach_of(who: Any, *permissions: str) -> Reach:
    """The tenants for which a login has any of these permissions. For a key, those to which its scopes apply."""
    if isinstance(who, ApiKey):
        return Reach.of(who.tenant)
    if any(map(who.has_perm, permissions)):
        return EVERY_TENANT
    if not who.is_active:
        return NO_TENANT
    # Like Django's own permissions, they are read once for each request.
    if "limited_grants" not in vars(who):
        vars(who)["limited_grants"] = _limited_grants(who)
    grants = vars(who)["limited_grants"]
    return Reach(frozenset().union(*(grants.get(permission, ()) for permission in permissions)))


def groups_of(user: Any) -> QuerySet[Group]:
    """Those that an administrator assigned, and those that the provider named at a recent sign-in."""
    recent = Identity.objects.filter(user=user, signed_in_at__gt=timezone.now() - SIGN_IN_LASTS)
    claimed = recent.values(name=Func("oidc_groups", function="unnest", output_field=TextField()))
    named = GroupAccess.objects.filter(oidc_group__in=claimed)
    return Group.objects.filter(Q(id__in=user.groups.values("id")) | Q(id__in=named.values("group")))


def administrators_addresses() -> list[str]:
    """A few email addresses of those who can put a login into a group."""
    administrators = User.objects.filter(Q(is_superuser=True) | Q(groups__permissions__codename="change_user"))
    addresses = administrators.filter(is_active=True).exclude(email="").values_list("email", flat=True)
    return list(addresses.order_by("email").distinct()[:3])


def limited_groups_of(tenant: Tenant) -> QuerySet[GroupAccess]:
    """The limited groups that reach a tenant."""
    reaching = Q(tenants=tenant) | Q(cost_centers__contains=[tenant.cost_center])
    return GroupAccess.objects.filter(reaching, is_limited=True).distinct()


def _limited_grants(user: Any) -> dict[str, set[int]]:
    """By permission, the ids of the tenants that the login's limited groups have it for."""
    named = GroupAccess.tenants.through.objects.filter(groupaccess=OuterRef("pk")).values("tenant")
    full_name = Concat("content_type__app_label", Value("."), "codename")
    granted = Permission.objects.filter(group=OuterRef("pk")).values(full_name=full_name)
    limited = GroupAccess.objects.filter(is_limited=True, group__in=groups_of(user))
    groups = list(limited.values_list(ArraySubquery(granted), ArraySubquery(named), "cost_centers"))
    in_centres = Tenant.objects.filter(cost_center__in={centre for *_, centres in groups for centre in centres})
    centre_of = dict(in_centres.values_list("id", "cost_center"))
    grants: dict[str, set[int]] = defaultdict(set)
    for permissions, tenant_ids, centres in groups:
        by_centre = [tenant_id for tenant_id, centre in centre_of.items() if centre in centres]
        for permission in set(permissions).intersection(LIMITABLE):
            grants[permission].update(tenant_ids, by_centre)
    return grants
