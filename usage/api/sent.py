from collections.abc import Sequence
from typing import Any

from rest_framework.request import Request

from usage.api.wire import json_body
from usage.errors import BadInput, shown

_ADDED_BY_REPLIES = ("id", "warnings")


def json_object(request: Request) -> dict[str, Any]:
    body = json_body(request)
    if not isinstance(body, dict):
        raise BadInput(f"The body must be a JSON object, not {shown(body)}.")
    return body


def sent_object(request: Request, fields: Sequence[str]) -> dict[str, Any]:
    """The body, which must be one object with no other fields: passing over a misspelt one would store a wrong row."""
    body = json_object(request)
    for field in body:
        if field not in fields and field not in _ADDED_BY_REPLIES:
            raise BadInput(f"is not a field here; the fields are {', '.join(fields)}", field[:40])
    return body
