from urllib.parse import urlencode

from django.urls import reverse


def link(name: str, *arguments: object, **query: object) -> str:
    """The address of an admin page. Parameters that are None are left out."""
    given = urlencode({parameter: value for parameter, value in query.items() if value is not None})
    return reverse(name, args=arguments) + (f"?{given}" if given else "")
