import os
from urllib.parse import urlsplit

from django.core.exceptions import ValidationError
from django.db import models
from django.db.models import Q

from usage import values
from usage.models.fields import SecretField, label
from usage.models.tenants import DEFAULT_TENANT, validate_slug

DEFAULT_HOST = "https://cloud.langfuse.com"


def validate_host(host: str) -> None:
    try:
        url = urlsplit(host)
        valid = url.scheme in ("http", "https") and url.hostname and url.port != 0 and host.isprintable()
    except ValueError:
        valid = False
    if not valid or any(character in host for character in "@?# "):
        raise ValidationError("Give the server's address alone, such as https://langfuse.example.com.")


class LangfuseProject(models.Model):
    """A Langfuse project to sync, and how far that has come. It keeps no history, because it holds a secret."""

    class Api(models.TextChoices):
        AUTO = "auto", "Find out at each sync"
        V2 = "v2", "v2 (Langfuse 4 and Cloud)"
        V1 = "v1", "v1 (older self-hosted servers)"

    name = models.CharField(max_length=100, unique=True)
    host = models.CharField(max_length=500, default=DEFAULT_HOST, validators=[validate_host])
    public_key = models.CharField(max_length=200)
    secret_key = SecretField()
    from_environment = models.BooleanField(default=False, editable=False)
    enabled = models.BooleanField("sync on schedule", default=True)
    api = models.CharField("API", max_length=4, choices=Api, default=Api.AUTO)

    default_tenant = models.CharField(
        max_length=values.MAX_TENANT,
        default=DEFAULT_TENANT,
        validators=[validate_slug],
        help_text="It gets the calls that name no tenant, and is created on first use.",
    )
    tenant_tag_prefix = models.CharField(
        max_length=100, blank=True, help_text="With tenant: here, a trace tagged tenant:acme goes to acme."
    )
    tenant_metadata_key = models.CharField(
        max_length=100, blank=True, help_text="The metadata key whose value is the tenant. A tag beats it."
    )
    input_includes_cache = models.BooleanField(
        default=False, help_text="Tick this if Langfuse shows cached tokens twice: within input, and on their own."
    )

    langfuse_id = label("Langfuse's project id", editable=False)
    watermark = models.DateTimeField(null=True, editable=False, help_text="Every window before it has been stored.")
    reread_from = models.DateTimeField(null=True, editable=False, help_text="Where an unfinished pass goes on.")
    rescanned_at = models.DateTimeField(null=True, editable=False)
    earliest_call_at = models.DateTimeField(null=True, editable=False)
    synced_rules = models.BigIntegerField(null=True, editable=False, help_text="A hash of the settings last used.")
    failures = models.IntegerField(default=0, editable=False, help_text="In a row.")
    failing_since = models.DateTimeField(null=True, editable=False)
    last_error = models.TextField(blank=True, editable=False)

    class Meta:
        verbose_name = "Langfuse project"
        ordering = ["name"]
        constraints = [
            models.UniqueConstraint(
                fields=["from_environment"], condition=Q(from_environment=True), name="one_environment_project"
            ),
            models.CheckConstraint(
                condition=Q(from_environment=False) | Q(secret_key=""), name="environment_keeps_its_secret"
            ),
        ]

    def __str__(self) -> str:
        return self.name

    @property
    def secret(self) -> str:
        return os.environ.get("LANGFUSE_SECRET_KEY", "").strip() if self.from_environment else self.secret_key


class Generation(models.Model):
    """What is needed to see that a generation repeats its parent, even one that the ledger leaves out."""

    external_id = models.TextField(primary_key=True, db_collation="C")
    parent_id = label(help_text="The external id that its parent has, if that is a generation.")
    usage_hash = models.BigIntegerField(help_text="Of the model, input and output.")
    source_updated_at = models.DateTimeField(null=True)

    class Meta:
        indexes = [models.Index(fields=["parent_id"], name="generation_parent", condition=~Q(parent_id=""))]

    def __str__(self) -> str:
        return self.external_id
