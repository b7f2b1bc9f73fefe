from django import template

from costtracker.status.heartbeat import NO_WORKER, running_workers
from usage.days import regrouping_warnings

register = template.Library()


@register.simple_tag(takes_context=True)
def notices(context: template.RequestContext) -> list[str]:
    found = [*getattr(context.request, "warnings", []), *regrouping_warnings()]
    page = context.request.resolver_match
    if page and page.url_name == "dashboard" and not running_workers().exists():
        found.append(NO_WORKER)
    return found
