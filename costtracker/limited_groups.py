"""Making a group of logins that sees some tenants alone."""

from collections.abc import Collection, Sequence

from django.contrib.auth.models import Group, Permission
from django.db import transaction
from django.db.models import QuerySet

from costtracker.groups import GROUPS
from usage import values
from usage.access import EDITING_BUDGETS, VIEWING
from usage.errors import BadInput, shown
from usage.models import GroupAccess, Tenant
from usage.models.tenants import find_tenant, tenant_for

_MOST_OF_A_NAME = 150


@transaction.atomic
def create_group(
    name: str, slugs: Sequence[str], cost_centers: Sequence[str], edit_budgets: bool, oidc_group: str | None
) -> tuple[GroupAccess, list[str]]:
    """Returns the group and warnings. One that exists gets these tenants and rights in place of its own, if any."""
    name = values.required("name", lambda text: values.name(text, _MOST_OF_A_NAME), name)
    slugs = [values.required("tenant", values.tenant_slug, slug) for slug in slugs]
    centres = [values.required("cost-center", values.name, centre) for centre in cost_centers]
    warnings = [f"There was no tenant {shown(slug)}, so it was created." for slug in slugs if not find_tenant(slug)]
    group, is_new = Group.objects.get_or_create(name=name)
    access, _ = GroupAccess.objects.get_or_create(group=group, defaults={"is_limited": is_new})
    if is_new or slugs or centres or edit_budgets:
        if name in GROUPS or not access.is_limited:
            raise BadInput(f"The group {shown(name)} exists, and its members see every tenant. Choose another name.")
        access.tenants.set(map(tenant_for, slugs))
        access.cost_centers = sorted(set(centres))
        group.permissions.remove(*permissions_named(EDITING_BUDGETS))
        group.permissions.add(*permissions_named([*VIEWING, *EDITING_BUDGETS] if edit_budgets else VIEWING))
    if oidc_group is not None:
        access.oidc_group = values.optional("oidc-group", values.name, oidc_group) or ""
    access.save()
    return access, warnings + warnings_about(access)


def permissions_named(names: Collection[str]) -> QuerySet[Permission]:
    codenames = [name.removeprefix("usage.") for name in names]
    return Permission.objects.filter(content_type__app_label="usage", codename__in=codenames)


def warnings_about(access: GroupAccess) -> list[str]:
    if not access.is_limited:
        return []
    if not (access.cost_centers or access.tenants.exists()):
        return ["The group has no tenant and no cost centre, so its members see nothing."]
    in_use = set(Tenant.objects.filter(cost_center__in=access.cost_centers).values_list("cost_center", flat=True))
    return [f"No tenant has the cost centre {shown(each)} yet." for each in access.cost_centers if each not in in_use]


def whose_in_words(access: GroupAccess) -> str:
    if not access.is_limited:
        return "every tenant"
    names = [*map(str, access.tenants.all()), *(f"the cost centre {centre}" for centre in access.cost_centers)]
    return ", ".join(names) or "no tenant"
