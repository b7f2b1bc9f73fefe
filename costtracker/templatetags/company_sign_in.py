from django import template
from django.conf import settings

from usage.links import link

register = template.Library()


@register.simple_tag(takes_context=True)
def company_sign_in_url(context: template.RequestContext) -> str:
    return link("oidc-authenticate", next=context.get("next") or None) if settings.OIDC.issuer else ""
