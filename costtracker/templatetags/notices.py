from django import template

from costtracker.db import standby
from costtracker.status.heartbeat import running_workers

register = template.Library()


@register.simple_tag(takes_context=True)
def notices(context: template.RequestContext) -> list[str]:
    """What the dashboard says of the installation itself."""
    page = context.request.resolver_match
    if page is None or page.url_name != "dashboard":
        return []
    found = []
    if not running_workers().exists():
        found.append("No worker is running, so alerts are not delivered, and syncs and background jobs wait.")
    if standby.rest.problem:
        found.append("The standby database is down or behind, so these figures were read from the primary.")
    return found
