"""Every error is {detail, field}: a sentence that names the field and the cause, and the field alone."""

import logging
from typing import Any

from rest_framework import exceptions, views
from rest_framework.response import Response

from usage.errors import BadInput, NotAllowed, Overloaded, TooLarge
from usage.replies import Reply

logger = logging.getLogger(__name__)

_STATUSES = {NotAllowed: 403, TooLarge: 413}


class ErrorReply(Reply):
    detail: str
    field: str | None = None


def handle(error: Exception, context: dict[str, Any]) -> Response | None:
    if isinstance(error, MemoryError):
        logger.error("A request was refused for want of memory.")
        error = Overloaded()
    if isinstance(error, Overloaded):
        return Response(ErrorReply(str(error)), status=503, headers={"Retry-After": "2"})
    if isinstance(error, exceptions.ValidationError):
        error = _first_problem(error.detail)
    if isinstance(error, BadInput):
        reply = ErrorReply(_printable(error), _printable(error.field) or None)
        return Response(reply, status=_STATUSES.get(type(error), 400))
    response = views.exception_handler(error, context)
    if response is not None:
        response.data = ErrorReply(_printable(response.data["detail"]))
    return response


def _printable(text: object) -> str:
    return str(text).encode(errors="replace").decode()


def _first_problem(detail: Any) -> BadInput:
    if isinstance(detail, dict):
        field, problems = next(iter(detail.items()))
        problem = _first_problem(problems)
        return problem if field in ("non_field_errors", "__all__") else problem.within(str(field))
    if isinstance(detail, list):
        return _first_problem(next(filter(None, detail)))
    return BadInput(str(detail))
