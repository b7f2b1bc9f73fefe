"""One message to one Apprise URL. A URL holds secrets, so no part of it is repeated in an error or a log."""

import logging
import re
from hashlib import sha256
from typing import Any
from urllib.parse import unquote

from django.conf import settings

from usage.encryption import UNREADABLE, UnreadableSecret
from usage.errors import BadInput
from usage.models.alerts import Severity

INFO = "info"
TIMEOUT_SECONDS = 30
# Apprise's default is 4 seconds, after which a slow service has taken the message and is sent it again.
_READ_SECONDS = 25.0
_MAX_TEXT = 1500
_MAX_ERROR = 500
# A URL holds secrets, so sending one without TLS must be asked for, as json://.
_WEBHOOK_SCHEMES = {"https": "jsons"}
_PING = re.compile(r"@(?=everyone|here|channel)|(?<=<)@")
_NOT_UNDERSTOOD = (
    "Apprise does not understand this URL. Write tgram://BOT_TOKEN/CHAT_ID, slack://A/B/C, "
    "mailtos://USER:PASSWORD@HOST?to=ADDRESS, or https://HOST/PATH for a webhook (json:// without TLS)."
)

# Apprise quotes the tokens that it finds invalid.
logging.getLogger("apprise").propagate = False
logging.getLogger("apprise").addHandler(logging.NullHandler())


def service_of(url: str) -> Any:
    """Apprise's plugin for the URL. Raises BadInput if there is none."""
    if isinstance(url, UnreadableSecret):
        raise BadInput(f"The URL {UNREADABLE}")
    service = _plugin(url) or _webhook(url)
    if service is None:
        raise BadInput(_NOT_UNDERSTOOD)
    if "rto=" not in url:
        service.socket_read_timeout = max(service.socket_read_timeout, _READ_SECONDS)
    return service


def _plugin(url: str) -> Any:
    # Importing Apprise loads some two hundred plugins, which most processes never need.
    import apprise

    # A redirect turns a POST into a GET, which would pass for a delivery.
    asset = apprise.AppriseAsset(
        app_id="costtracker", app_desc="costtracker", image_url_mask="", image_url_logo="", http_redirects=False
    )
    try:
        return apprise.Apprise.instantiate(url, asset=asset)
    except Exception:  # Each plugin has its own parser, and its errors may quote the URL.
        return None


def _webhook(url: str) -> Any:
    """An https URL that Apprise does not know is sent JSON, with its path and query as they were typed."""
    scheme, _, rest = url.partition("://")
    if scheme.lower() not in _WEBHOOK_SCHEMES:
        return None
    address, _, query = rest.partition("?")
    # To Apprise a parameter is one of its own options, unless it starts with a dash.
    passed_on = "&".join(f"-{parameter}" for parameter in query.split("&") if parameter)
    return _plugin(f"{_WEBHOOK_SCHEMES[scheme.lower()]}://{address}?{passed_on}".removesuffix("?"))


def _skip_reached_targets(service: Any, reached: set[str]) -> None:
    """Skip the chats or addresses of one URL that an earlier try reached. Apprise remembers only within a try."""
    earlier = frozenset(reached)

    def digest(target: object) -> str:
        return sha256(repr(target).encode()).hexdigest()[:16]

    service.is_delivered = lambda key, per_message=False: digest(key) in earlier
    service.mark_delivered = lambda key, per_message=False: reached.add(digest(key))


def send(url: str, severity: str, title: str, message: str, link: str, reached: set[str] | None = None) -> str:
    """Returns why it failed, or "" once the service has taken the message.

    With the severity `INFO` it keeps its lines, whose names must have been put through `one_line`.
    `reached` has digests of the URL's targets that have the message already, and gains those that take it now.
    """
    import apprise

    try:
        service = service_of(url)
    except BadInput as error:
        return error.reason
    if reached is not None and len(service) > 1:
        _skip_reached_targets(service, reached)
    kinds = {Severity.CRITICAL: apprise.NotifyType.FAILURE, INFO: apprise.NotifyType.INFO}
    lines = message.splitlines() if severity == INFO else [message]
    result = apprise.Apprise(service).notify(
        title=_inert(f"Demo: {title}" if settings.DEMO else title),
        body="\n".join([*map(_inert, lines), link]),
        notify_type=kinds.get(severity, apprise.NotifyType.WARNING),
        # Otherwise Telegram would read a caller's names as HTML, and Slack as markup.
        body_format=apprise.NotifyFormat.TEXT,
        timeout=TIMEOUT_SECONDS,
    )
    if result:
        return ""
    reasons = " ".join(dict.fromkeys(entry.message for entry in result.logs()))
    return one_line(_without_secrets(reasons, url))[:_MAX_ERROR] or "The service did not take the message."


def one_line(text: str) -> str:
    return " ".join("".join(character if character.isprintable() else " " for character in text).split())


def _inert(text: str) -> str:
    """A caller's name can neither start a line of its own nor notify a whole chat."""
    line = _PING.sub("@\N{ZERO WIDTH SPACE}", one_line(text))
    return line if len(line) <= _MAX_TEXT else f"{line[:_MAX_TEXT]}…"


def _without_secrets(text: str, url: str) -> str:
    """Any part of a URL can be its secret: the host is, for Slack."""
    parts = re.split(r"[/:@?&=#,]", url.partition("://")[2])
    for part in sorted({*parts, *map(unquote, parts)}, key=len, reverse=True):
        if len(part) > 3:
            text = re.sub(re.escape(part) if len(part) > 7 else rf"\b{re.escape(part)}\b", "…", text)
    return text
