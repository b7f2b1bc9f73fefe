from django.core.exceptions import ValidationError
from django.db import models
from django.db.models.functions import Lower, Now
from simple_history.models import HistoricalRecords

from usage import values
from usage.errors import BadInput, shown
from usage.models.fields import currency, percent

DEFAULT_TENANT = "default"
MAX_MARKUP = 1000


def validate_slug(value: str) -> None:
    try:
        values.tenant_slug(value)
    except BadInput as error:
        raise ValidationError(error.reason) from None


class Tenant(models.Model):
    """Whom spend belongs to. One is created when a call first names it."""

    id = models.AutoField(primary_key=True)
    slug = models.CharField(
        max_length=values.MAX_TENANT,
        unique=True,
        validators=[validate_slug],
        help_text="What calls and API routes name it by.",
    )
    name = models.CharField(max_length=200, blank=True, db_default="", default="")
    created_at = models.DateTimeField(db_default=Now(), editable=False)
    markup_percent = percent("markup", default=0, db_default=0)
    cost_center = models.CharField(
        "cost centre",
        max_length=values.MAX_NAME,
        blank=True,
        default="",
        db_default="",
        db_collation="C",
        help_text="Reports and budgets add up the tenants that have the same one, with all their past spend.",
    )
    currency = currency(help_text="That of its statements.")
    history = HistoricalRecords(cascade_delete_history=True)

    class Meta:
        ordering = ["slug"]
        constraints = [
            models.CheckConstraint(condition=~models.Q(slug=""), name="tenant_has_slug"),
            models.CheckConstraint(
                condition=models.Q(markup_percent__range=(-100, MAX_MARKUP)), name="markup_in_range"
            ),
        ]
        indexes = [
            models.Index(Lower("slug"), name="tenant_any_case"),
            models.Index(fields=["cost_center"], name="tenant_cost_center"),
        ]

    def __str__(self) -> str:
        return self.slug

    def clean(self) -> None:
        former = FormerSlug.objects.filter(slug=self.slug).first()
        if former and self._state.adding:
            raise ValidationError({"slug": f"It was merged into {former.tenant}, which gets the calls that name it."})


class FormerSlug(models.Model):
    """The slug of a tenant that was renamed or merged. Calls that name it go to the present tenant."""

    slug = models.CharField(primary_key=True, max_length=values.MAX_TENANT)
    tenant = models.ForeignKey(Tenant, models.CASCADE, related_name="former_slugs")
    merging = models.ForeignKey(
        Tenant, models.SET_NULL, null=True, related_name="+", help_text="The old tenant, until its calls have moved."
    )

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.slug


def find_tenant(slug: str) -> Tenant | None:
    """The tenant that has this slug, or had it before a merge or a rename."""
    # While its calls are moving, a merged tenant still has its slug.
    return Tenant.objects.filter(former_slugs=slug).first() or Tenant.objects.filter(slug=slug).first()


def tenant_for(slug: str) -> Tenant:
    """The tenant that gets the calls that name a slug. It is created if there is none."""
    return find_tenant(slug) or Tenant.objects.get_or_create(slug=slug)[0]


def tenant_named(slug: str) -> Tenant:
    """The tenant that has this slug now. A former slug is refused, since it leads to more calls than were meant."""
    if tenant := Tenant.objects.filter(slug=slug).first():
        return tenant
    if heir := find_tenant(slug):
        raise BadInput(f"The tenant {shown(slug)} is now {shown(heir.slug)}.")
    raise BadInput(f"There is no tenant {shown(slug)}.")


def means_every_tenant(slug: str) -> bool:
    """On a budget, a price or a discount, people write * for every tenant. A tenant may also have that name."""
    return slug == "*" and find_tenant(slug) is None


def tenant_or_all(slug: str) -> Tenant | None:
    return None if means_every_tenant(slug) else tenant_for(slug)


def slugs_of(slug: str) -> set[str]:
    """Every slug that leads to the tenant that has this one now."""
    return {slug, *FormerSlug.objects.filter(tenant__slug=slug).values_list("slug", flat=True)}
