"""Reading Claude Code's lines with little work. Most of a log is text that costs nothing, and repeated answers."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any, Literal, Required, TypedDict

import msgspec

from usage import values
from usage.errors import BadInput
from usage.files import Row
from usage.metering.formats.fields import part, parts
from usage.sources.files.formats.base import Json

# What is read of an answer's line, besides its time and its message.
_LABELS = (
    *("sessionId", "isSidechain", "cwd", "gitBranch"),
    *("requestId", "requestSessionId", "requestedModel", "costUSD"),
)
_MOST_FOLDED = 100

_Value = int | str | bool | None
_Counts = dict[str, _Value]


class _Block(TypedDict, total=False):
    type: Literal["text", "thinking", "redacted_thinking", "tool_use", "tool_result", "image", "document"]


class _Message(TypedDict, total=False):
    id: str
    model: str
    usage: dict[str, _Value | _Counts | list[dict[str, _Value | _Counts]]]
    stop_reason: str | None
    stop_details: None
    content: list[_Block] | str


class _ToolResult(TypedDict, total=False):
    query: msgspec.Raw
    durationSeconds: msgspec.Raw
    url: msgspec.Raw
    codeText: msgspec.Raw


class _CommonLine(TypedDict, total=False):
    """All that is read of the lines that fill a log. A line that does not fit this shape is decoded whole."""

    type: Required[Literal["user", "assistant", "attachment"]]
    parentUuid: Required[str | None]
    sessionId: Required[str]
    uuid: str
    timestamp: str
    isSidechain: bool
    cwd: str
    gitBranch: str
    requestId: str
    requestSessionId: str
    requestedModel: str
    costUSD: Decimal | None
    message: _Message
    toolUseResult: _ToolResult | list[msgspec.Raw] | str


_common_lines: msgspec.json.Decoder[Any] = msgspec.json.Decoder(_CommonLine)


def skim(line: bytes) -> Json | None:
    try:
        return _common_lines.decode(line)
    except (ValueError, ArithmeticError, RecursionError):
        return None


def fallbacks_in(message: Json) -> list[Json]:
    return [block for block in parts(message, "content") if type(block) is dict and block.get("type") == "fallback"]


def with_answers_folded(rows: Iterator[Row]) -> Iterator[Row]:
    """Neighbouring rows of one answer all get the same fields: the last one's, with the first one's time.

    Merging their calls would give just that, so the call need be made only once.
    """
    answer: list[Row] = []
    for row in rows:
        if answer and not (len(answer) < _MOST_FOLDED and _goes_on(answer[-1].fields, row.fields)):
            yield from _folded(answer)
            answer = []
        answer.append(row)
    if answer:
        yield from _folded(answer)


def _folded(rows: list[Row]) -> list[Row]:
    if len(rows) > 1:
        fields = rows[-1].fields | {"timestamp": rows[0].fields["timestamp"]}
        for row in rows:
            row.fields = fields
    return rows


def _goes_on(line: Json, later: Json) -> bool:
    if not line.get("type") == later.get("type") == "assistant":
        return False
    if list(map(line.get, _LABELS)) != list(map(later.get, _LABELS)):
        return False
    try:
        is_in_order = values.moment(line.get("timestamp")) <= values.moment(later.get("timestamp"))
    except BadInput:
        return False
    return is_in_order and _adds_only_output(part(line, "message"), part(later, "message"))


def _adds_only_output(message: Json, later: Json) -> bool:
    if not message.get("id") or (message["id"], message.get("model")) != (later.get("id"), later.get("model")):
        return False
    if message.get("stop_details") or fallbacks_in(message):
        return False
    if message.get("stop_reason", "") not in (None, later.get("stop_reason", "")):
        return False
    usage, later_usage = part(message, "usage"), part(later, "usage")
    output, later_output = usage.get("output_tokens"), later_usage.get("output_tokens")
    if type(output) is not int or type(later_output) is not int or not 0 <= output <= later_output <= values.MAX_COUNT:
        return False
    return usage | {"output_tokens": later_output} == later_usage
