"""The tenant and period that a report page is about."""

from dataclasses import dataclass
from urllib.parse import urlencode

from django.http import HttpRequest
from django.urls import reverse

from usage.access import EVERY_TENANT, Reach, Whose, reach_of
from usage.ledger.dimensions import TENANT
from usage.models import Tenant
from usage.period import NAMES, Period

SPEND_PERMISSION = "usage.view_call"
PARAMETERS = ("tenant", "period", "from", "to")


def spend_reach(request: HttpRequest) -> Reach:
    return reach_of(request.user, SPEND_PERMISSION)


def chosen_tenant(request: HttpRequest, reach: Reach = EVERY_TENANT) -> Tenant | None:
    slugs = [request.GET[name] for name in (TENANT.name, *TENANT.other_names) if request.GET.get(name)]
    if not slugs:
        return None
    # Old alerts and bookmarks still name a tenant that has been merged or renamed.
    return reach.tenant_named(slugs[0])


def carry_in_menu(request: HttpRequest, tenant: Tenant | None) -> None:
    """The menu's links will open other reports on the tenant and the days that were chosen here."""
    chosen = {name: request.GET.get(name) for name in PARAMETERS} | {"tenant": tenant and tenant.slug}
    vars(request)["carried_query"] = urlencode({name: value for name, value in chosen.items() if value})


@dataclass(frozen=True)
class Selection:
    """Put it in a page's context as `selection`, and include usage/widgets/selector.html to let people change it."""

    tenant: Tenant | None
    period: Period
    reach: Reach = EVERY_TENANT
    """What "All tenants" means to the login."""

    @classmethod
    def of(cls, request: HttpRequest, tenant: Tenant | None = None) -> "Selection":
        reach = spend_reach(request)
        tenant = tenant or chosen_tenant(request, reach)
        selection = cls(tenant, Period.parse(*map(request.GET.get, ("period", "from", "to"))), reach)
        vars(request)["selection"] = selection
        carry_in_menu(request, selection.tenant)
        return selection

    @property
    def whose(self) -> Whose:
        return self.tenant or self.reach

    @property
    def slugs(self) -> list[str]:
        return self.reach.slugs()

    @property
    def periods(self) -> dict[str, str]:
        """The title of each period on offer, by name. A month that is named in the URL is among them."""
        if self.period.name and self.period.name not in NAMES:
            return NAMES | {self.period.name: f"{self.period.first:%B %Y}"}
        return NAMES

    def query(self, **changes: object) -> str:
        period = self.period
        dates = {"period": period.name} if period.name else {"from": period.first, "to": period.last}
        chosen = {"tenant": self.tenant and self.tenant.slug, **dates, **changes}
        return urlencode({name: value for name, value in chosen.items() if value is not None})

    def link(self, name: str, *arguments: object, **changes: object) -> str:
        return f"{reverse(name, args=arguments)}?{self.query(**changes)}"
