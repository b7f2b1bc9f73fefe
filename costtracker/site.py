"""How the admin looks."""

from typing import Any

UNFOLD: dict[str, Any] = {
    "SITE_TITLE": "costtracker",
    "SITE_HEADER": "costtracker",
    "SITE_URL": None,
    "SITE_ICON": "/static/usage/icon.svg",
    "SITE_FAVICONS": [{"rel": "icon", "type": "image/svg+xml", "href": "/static/usage/icon.svg"}],
    "ENVIRONMENT": "costtracker.navigation.demo_label",
    "SIDEBAR": {"navigation": "costtracker.navigation.menu"},
    "LOGIN": {"form": "costtracker.logins.LoginForm"},
    "STYLES": ["/static/usage/admin.css"],
    "SCRIPTS": ["/static/usage/charts.js"],
}
