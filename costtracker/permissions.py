"""Django's permissions, which hold for every tenant. Those of limited groups are in `usage.access`."""

from typing import Any

from django.contrib.auth.backends import ModelBackend
from django.contrib.auth.models import Permission, User
from django.db.models.expressions import RawSQL

from usage.access import groups_of
from usage.days import DAYS_COLUMNS, Days, adopt


class Backend(ModelBackend):
    def get_user(self, user_id: Any) -> User | None:
        """The same statement renews the time zone, as that for an API key does."""
        of_days = {name: RawSQL(column, []) for name, column in zip(Days._fields, DAYS_COLUMNS, strict=True)}
        user = User.objects.annotate(**of_days).filter(pk=user_id).first()
        if user is None or not self.user_can_authenticate(user):
            return None
        adopt(Days(*(getattr(user, name) for name in Days._fields)))
        return user

    def get_group_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        if user_obj.is_superuser or not user_obj.is_active or obj is not None:
            return super().get_group_permissions(user_obj, obj)
        granted = Permission.objects.filter(group__in=groups_of(user_obj).exclude(access__is_limited=True))
        return {f"{app}.{codename}" for app, codename in granted.values_list("content_type__app_label", "codename")}
