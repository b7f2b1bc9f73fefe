"""What limits a group of logins, and who has signed in through the company's provider."""

from datetime import timedelta

from django.conf import settings
from django.contrib.auth.models import Group
from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.db.models import Q

from usage.models.tenants import Tenant
from usage.values import MAX_NAME

SIGN_IN_LASTS = timedelta(hours=8)
"""How long the provider's word on a person holds. After that they must sign in again."""


class GroupAccess(models.Model):
    """A group with no such row is not limited, and names no group of the provider's."""

    group = models.OneToOneField(Group, models.CASCADE, primary_key=True, related_name="access")
    is_limited = models.BooleanField(default=False)
    tenants = models.ManyToManyField(Tenant, related_name="+")
    cost_centers = ArrayField(models.TextField(db_collation="C"), default=list)
    oidc_group = models.CharField(max_length=MAX_NAME, blank=True)

    class Meta:
        default_permissions = ()
        verbose_name_plural = "group access"
        constraints = [
            # The empty name would stand for every tenant that has no cost centre.
            models.CheckConstraint(name="group_names_its_cost_centers", condition=~Q(cost_centers__contains=[""]))
        ]

    def __str__(self) -> str:
        return str(self.group)


class Identity(models.Model):
    """A person as the OpenID Connect provider knows them, with what it said at their last sign-in."""

    user = models.OneToOneField(settings.AUTH_USER_MODEL, models.CASCADE, primary_key=True, related_name="identity")
    issuer = models.TextField()
    subject = models.TextField()
    oidc_groups = ArrayField(models.TextField(), default=list)
    signed_in_at = models.DateTimeField()

    class Meta:
        default_permissions = ()
        verbose_name_plural = "identities"
        constraints = [
            models.UniqueConstraint(fields=["issuer", "subject"], name="identity_once"),
            # The empty name would stand for every group of ours that names none of the provider's.
            models.CheckConstraint(name="identity_names_its_groups", condition=~Q(oidc_groups__contains=[""])),
        ]

    def __str__(self) -> str:
        return f"{self.subject} at {self.issuer}"
