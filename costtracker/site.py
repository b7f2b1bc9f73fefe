"""How the admin looks."""

from typing import Any

UNFOLD: dict[str, Any] = {
    "SITE_TITLE": "costtracker",
    "SITE_HEADER": "costtracker",
    "SITE_URL": None,
    "SITE_SYMBOL": "payments",
    "ENVIRONMENT": "costtracker.navigation.demo_label",
    "STYLES": ["/static/usage/admin.css"],
}
