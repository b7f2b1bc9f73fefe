"""The tenant and period that a report page is about."""

from dataclasses import dataclass
from urllib.parse import urlencode

from django.http import HttpRequest
from django.urls import reverse

from usage.errors import BadInput, shown
from usage.models import Tenant
from usage.period import LENGTHS, Period


def chosen_tenant(request: HttpRequest) -> Tenant | None:
    slug = request.GET.get("tenant")
    tenant = Tenant.objects.filter(slug=slug).first() if slug else None
    if slug and tenant is None:
        raise BadInput(f"There is no tenant {shown(slug)}.")
    return tenant


@dataclass(frozen=True)
class Selection:
    """Put it in a page's context as `selection`, and include usage/widgets/selector.html to let people change it."""

    tenant: Tenant | None
    period: Period
    lengths = LENGTHS

    @classmethod
    def of(cls, request: HttpRequest, tenant: Tenant | None = None) -> "Selection":
        selection = cls(tenant or chosen_tenant(request), Period.parse(*map(request.GET.get, ("period", "from", "to"))))
        # The menu carries it to the other reports.
        vars(request)["selection"] = selection
        return selection

    @property
    def slugs(self) -> list[str]:
        return list(Tenant.objects.values_list("slug", flat=True))

    def query(self, **changes: object) -> str:
        """A query string that carries the selection to another page."""
        period = self.period
        dates = {"period": period.name} if period.name else {"from": period.first, "to": period.last}
        chosen = {"tenant": self.tenant and self.tenant.slug, **dates, **changes}
        return urlencode({name: value for name, value in chosen.items() if value is not None})

    def link(self, name: str, *arguments: object, **changes: object) -> str:
        return f"{reverse(name, args=arguments)}?{self.query(**changes)}"
