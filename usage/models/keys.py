import hashlib
import secrets

from django.contrib.postgres.fields import ArrayField
from django.db import models

from usage.models.tenants import Tenant
from usage.values import MAX_NAME


class KeyScope(models.TextChoices):
    INGEST = "ingest", "Ingest: send calls and reserve budget"
    READ = "read", "Read: calls, prices and reports"
    ADMIN = "admin", "Admin: everything"
    CHARGES = "charges", "Charges: a customer's own statements and page, with no cost or markup"


def key_hash(secret: str) -> str:
    # A key is 256 random bits, so a fast hash is enough, and it must not depend on a secret that can be rotated.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class ApiKey(models.Model):
    name = models.CharField(max_length=200)
    scopes = ArrayField(models.CharField(max_length=10, choices=KeyScope))
    tenant = models.ForeignKey(
        Tenant,
        models.CASCADE,
        null=True,
        blank=True,
        help_text="A key with a tenant reaches only that tenant, and cannot change prices or budgets or start jobs.",
    )
    end_user = models.CharField(
        max_length=MAX_NAME,
        blank=True,
        db_default="",
        help_text="All that is sent with the key is this user's. It needs a tenant, and the ingest scope alone.",
    )
    prefix = models.CharField(max_length=12, editable=False)
    hash = models.CharField(max_length=64, unique=True, editable=False)
    created_at = models.DateTimeField(auto_now_add=True)
    last_used_at = models.DateTimeField(null=True, editable=False)
    revoked_at = models.DateTimeField(null=True, editable=False)

    class Meta:
        verbose_name = "API key"
        constraints = [
            models.CheckConstraint(
                name="key_has_known_scopes",
                condition=models.Q(scopes__contained_by=KeyScope.values, scopes__len__gt=0),
            ),
            models.CheckConstraint(
                name="users_key_only_sends",
                condition=models.Q(end_user="") | models.Q(tenant__isnull=False, scopes=[KeyScope.INGEST.value]),
                violation_error_message="A user's key needs a tenant, and the ingest scope alone.",
            ),
            models.CheckConstraint(
                name="customers_key_only_reads_charges",
                condition=~models.Q(scopes__contains=[KeyScope.CHARGES.value])
                | models.Q(tenant__isnull=False, scopes=[KeyScope.CHARGES.value]),
                violation_error_message="A key with the charges scope needs a tenant, and has no other scope.",
            ),
        ]

    def __str__(self) -> str:
        return self.name

    def issue(self) -> str:
        """Save the key with a new secret, and return it. Only its hash is kept."""
        secret = f"ct_{secrets.token_urlsafe(32)}"
        self.prefix, self.hash = secret[:9], key_hash(secret)
        self.save()
        return secret

    @property
    def is_customers(self) -> bool:
        return KeyScope.CHARGES in self.scopes

    def allows(self, scope: str) -> bool:
        return scope in self.scopes or KeyScope.ADMIN in self.scopes
