from typing import Any

from django import template

from usage.access import reach_of

register = template.Library()


@register.filter
def may(user: Any, permission: str) -> bool:
    """Whether a login has a permission for any tenant. Django's `perms` asks whether it has it for all."""
    return not reach_of(user, permission).is_empty
