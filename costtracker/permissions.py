"""Django's permissions, which hold for every tenant. Those of limited groups are in `usage.access`."""

from typing import Any

from django.contrib.auth.backends import ModelBackend
from django.contrib.auth.models import Permission

from usage.access import groups_of


class Backend(ModelBackend):
    def get_group_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        if user_obj.is_superuser or not user_obj.is_active or obj is not None:
            return super().get_group_permissions(user_obj, obj)
        granted = Permission.objects.filter(group__in=groups_of(user_obj).exclude(access__is_limited=True))
        return {f"{app}.{codename}" for app, codename in granted.values_list("content_type__app_label", "codename")}
