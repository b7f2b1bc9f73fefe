from urllib.parse import urlencode

from django.conf import settings
from django.urls import reverse


def link(name: str, *arguments: object, **query: object) -> str:
    """The address of an admin page. Parameters that are None are left out."""
    given = urlencode({parameter: value for parameter, value in query.items() if value is not None})
    return reverse(name, args=arguments) + (f"?{given}" if given else "")


def site_path(path: str) -> str:
    """A page's path under the public URL's own, such as /costs. A stored one may have been made with or without it."""
    prefix = settings.FORCE_SCRIPT_NAME or ""
    if path.startswith(f"{prefix}/admin/"):
        return path
    return prefix + path


def site_url(path: str) -> str:
    """A page's whole address, for a message that is read elsewhere."""
    return settings.BASE_URL.removesuffix(settings.FORCE_SCRIPT_NAME or "") + site_path(path)
