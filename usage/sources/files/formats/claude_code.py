"""Claude Code's session logs, in ~/.claude/projects. A call is written once for each block of its answer."""

from collections.abc import Iterator

from msgspec.structs import replace

from usage import values
from usage.errors import BadInput
from usage.files import InputFile, Row
from usage.ledger.entry import Entry
from usage.ledger.identity.ids import is_unique
from usage.metering.formats.fields import first, label, part
from usage.metering.gateway_names import is_bedrock_name, seller_of_message
from usage.models.calls import Source
from usage.sources.agent_ids import joining_id
from usage.sources.files.formats.base import ImportOptions, Json, Skipped
from usage.sources.files.formats.claude_code_lines import fallbacks_in, skim, with_answers_folded
from usage.sources.files.formats.log_labels import Workplace, log_tags
from usage.sources.files.formats.log_lines import kinds, under
from usage.sources.files.formats.session_logs import NOT_A_CALL, SessionLog
from usage.sources.labels import usable_name
from usage.sources.rest.records import sealed_with_response

_OTHER_LINES = {"summary": "leafUuid", "file-history-snapshot": "snapshot", "queue-operation": "sessionId"}
_PROMPT = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
_LINES = kinds(
    read=["assistant", "progress"],
    free=[
        *("user", "attachment", "summary", "file-history-snapshot", "queue-operation", "last-prompt", "custom-title"),
        *("mode", "permission-mode", "worktree-state", "tools-used", "agent-name", "agent-color", "tag", "pr-link"),
        *("api-request", "api-request-blob", "api-request-route", "api-request-shape"),
        *under("system", "turn_duration", "local_command", "informational", "stop_hook_summary", "api_error"),
        # The first sums up the session's calls. The second trims old tool results without a model.
        *("cost-state", "system/microcompact_boundary"),
    ],
    unmetered=["ai-title", *under("system", "compact_boundary", "away_summary"), *under("user", "search", "fetch")],
)


class ClaudeCodeLog(SessionLog):
    name = "claude-code"
    title = "Claude Code's session log"
    agent = "Claude Code"
    lines = _LINES
    unmetered_examples = "compactions, recaps and web searches"

    def __init__(self, file: InputFile, options: ImportOptions) -> None:
        super().__init__(file, options)
        self._workplace = Workplace()
        self._session_title = ""
        self._fallbacks: dict[str, list[Json]] = {}
        self._last_line: Json | None = None
        self._last_call: Entry | None = None

    @staticmethod
    def recognises(sample: Json) -> bool:
        if "parentUuid" in sample and "sessionId" in sample:
            return True
        if _OTHER_LINES.get(label(sample, "type")) in sample:
            return True
        has_own_usage = "usage" in sample or "response" in sample
        return "timestamp" in sample and "usage" in part(sample, "message") and not has_own_usage

    skim = staticmethod(skim)

    def rows(self) -> Iterator[Row]:
        return with_answers_folded(super().rows())

    def read_line(self, line: Json) -> Entry | Skipped:
        if self._last_call and line is self._last_line:
            return replace(self._last_call)
        read = self._read_new_line(line)
        self._last_line, self._last_call = line, read if isinstance(read, Entry) else None
        return read

    def _read_new_line(self, line: Json) -> Entry | Skipped:
        kind, is_subagent = label(line, "type"), line.get("isSidechain") is True
        if not self._workplace.repo:
            self._workplace.enter(label(line, "cwd"))
        if kind == "progress":
            line, is_subagent = line | part(part(line, "data"), "message"), True
        message = part(line, "message")
        if not isinstance(message.get("usage"), dict):
            return self._without_usage(kind, line)
        if message.get("model") == "<synthetic>":
            return Skipped("Claude Code's own notices")
        if _is_emptied(message["usage"]):
            return Skipped("Copies of calls whose counts a compaction has set to zero")
        return self._call(line, message, "subagent" if is_subagent else "main")

    def _without_usage(self, kind: str, line: Json) -> Skipped:
        if kind == "user":
            if "toolUseResult" not in line:
                return NOT_A_CALL
            kind = _kind_of_result(part(line, "toolUseResult"))
        elif kind == "system":
            kind = f"system/{label(line, 'subtype')}"
        elif kind == "ai-title":
            # The title is made once, and written again and again.
            title, self._session_title = self._session_title, label(line, "aiTitle")
            if title == self._session_title:
                return NOT_A_CALL
        return self.pass_over(kind, line)

    def _call(self, line: Json, message: Json, phase: str) -> Entry:
        self._workplace.enter(label(line, "cwd"))
        message_id, request_id = usable_name(message.get("id")), usable_name(line.get("requestId"))
        call_id = message_id if is_unique(message_id) else _other_id(line, message_id, request_id)
        entry = Entry(
            values.required("timestamp", values.moment, line.get("timestamp")),
            Source.CLAUDE_CODE.value,
            call_id,
            tenant=self.tenant,
            provider=seller_of_message(message_id),
            model=_profile(line),
            skill_id=self.name,
            run_id=usable_name(line.get("sessionId")),
            phase=phase,
            reported_cost_usd=values.optional("costUSD", values.money, line.get("costUSD")) or None,
            alternate_id=request_id or _joining_id(line, message["usage"]),
            tags=log_tags(self._workplace.repo, label(line, "gitBranch")),
        )
        return sealed_with_response(entry, _response(message_id, message, self._fallbacks_so_far(call_id, message)))

    def _fallbacks_so_far(self, call_id: str, message: Json) -> list[Json] | None:
        """Each block has a line of its own, and the line with the final counts needs them all."""
        for block in fallbacks_in(message):
            blocks = self._fallbacks.setdefault(call_id, [])
            if block not in blocks:
                blocks.append(block)
        return self._fallbacks.get(call_id)


def _profile(line: Json) -> str:
    """The Bedrock profile that was asked for, which sets the price. The answer names only the model behind it."""
    requested = usable_name(line.get("requestedModel"))
    return requested if requested and is_bedrock_name(requested.lower()) else ""


def _is_emptied(usage: Json) -> bool:
    """Such a copy keeps the division of its cache writes, which would be priced."""
    return usage.get("output_tokens") == 0 and all(usage.get(key) == 0 for key in _PROMPT)


def _kind_of_result(result: Json) -> str:
    """WebSearch and WebFetch each ask a model in a request of their own."""
    if "query" in result and "durationSeconds" in result:
        return "user/search"
    return "user/fetch" if "url" in result and "codeText" in result else "user"


def _joining_id(line: Json, usage: Json) -> str:
    """A gateway may drop the request's id. The output is left out, since the line may not have its final count."""
    session = usable_name(line.get("requestSessionId") or line.get("sessionId"))
    try:
        return joining_id(session, *(first(usage, key) for key in _PROMPT))
    except BadInput as error:
        raise error.within("usage") from None


def _other_id(line: Json, message_id: str, request_id: str) -> str:
    if is_unique(request_id):
        return request_id
    # A gateway's short ids recur, so they tell calls apart only together with the size of the prompt.
    usage = line["message"]["usage"]
    prompt = [usable_name(usage.get(key)) for key in ("input_tokens", "cache_read_input_tokens")]
    which = message_id or request_id or usable_name(line.get("uuid") or line.get("timestamp"))
    return ":".join([usable_name(line.get("sessionId")), which, *prompt])


def _response(message_id: str, message: Json, fallbacks: list[Json] | None) -> object:
    # With no cache key at all, the usage would not be recognised as Anthropic's.
    usage = {"cache_creation_input_tokens": 0} | message["usage"]
    response = {"id": message_id, "model": message.get("model"), "usage": usage}
    # An ordinary ending is left out, so that its call keeps the hash that release 0.2 stored.
    if fallbacks or message.get("stop_reason") == "refusal" or message.get("stop_details"):
        response |= {key: message.get(key) for key in ("stop_reason", "stop_details")} | {"content": fallbacks or []}
    if "stop_reason" in message and message["stop_reason"] is None:
        # The line has the counts from the start of the stream. Some versions never write the final ones.
        return [{"type": "message_start", "message": response}]
    return response
