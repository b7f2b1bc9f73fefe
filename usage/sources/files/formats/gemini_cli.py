"""Gemini CLI's session files, which have each answer, and its `stream-json` and `json` output, which sum up a run."""

from collections.abc import Iterator
from datetime import datetime

from usage import values
from usage.errors import BadInput
from usage.files import InputFile, Row
from usage.hashing import fingerprint, in_hex
from usage.ledger.entry import Entry
from usage.metering import doubts
from usage.metering.counts import Counts, Reading
from usage.metering.formats.fields import first, label, part, parts
from usage.models.calls import Source
from usage.sources.agent_ids import joining_id
from usage.sources.files.formats.base import ImportOptions, Json, Skipped
from usage.sources.files.formats.log_lines import kinds
from usage.sources.files.formats.session_logs import NOT_A_CALL, SessionLog, unread_counts
from usage.sources.labels import usable_name

_LINES = kinds(
    read=["init", "result", "session", "gemini"],
    free=["message", "tool_use", "tool_result", "error", "user", "info", "warning", "$set", "$patch", "$rewindTo"],
)
_OF_MESSAGE = ("input", "cached", "output", "thoughts", "tool", "total")
_OF_JSON = ("prompt", "cached", "candidates", "thoughts", "tool", "total")
_OF_STREAM = ("input_tokens", "cached", "output_tokens", "total_tokens")
_NO_COUNTS = ("input", "duration_ms", "tool_calls")
"""Beside a sum's prompt, `input` is the part of it that was not cached."""
_SUMS = "Sums of Gemini CLI's runs, which count twice if you also send its events or import its session files"
_SUBAGENTS = "Calls of Gemini CLI's sub-agents, which count twice if you also send its events"


class GeminiCliLog(SessionLog):
    name = "gemini-cli"
    title = "Gemini CLI's output or session file"
    agent = "Gemini CLI"
    lines = _LINES
    unmetered_examples = "runs that have no result"

    def __init__(self, file: InputFile, options: ImportOptions) -> None:
        super().__init__(file, options)
        self._session = self._model = self._last_message = ""
        self._is_subagent = self._awaits_result = False

    @staticmethod
    def recognises(sample: Json) -> bool:
        if sample.get("type") == "init":
            return "session_id" in sample and "model" in sample and "timestamp" in sample
        if sample.get("type") == "result":
            return "total_tokens" in part(sample, "stats")
        return _is_session(sample) or _is_json_output(sample)

    def rows(self) -> Iterator[Row]:
        """A line with several messages or models gives a row for each."""
        for row in super().rows():
            for fields in _taken_apart(row.fields):
                yield Row(row.unit, row.number, fields, row.error, row.size, row.item, row.unended)
        self._end_run()

    def read_line(self, line: Json) -> Entry | Skipped:
        kind = "session" if _is_session(line) else label(line, "type") or next(iter(line), "")
        if kind == "gemini":
            return self._of_message(line)
        if kind == "result":
            return self._of_sum(line)
        if kind == "init":
            self._end_run()
            self._session, self._model = usable_name(line.get("session_id")), usable_name(line.get("model"))
            self._awaits_result = True
        elif kind == "session":
            self._session, self._is_subagent = usable_name(line["sessionId"]), line.get("kind") == "subagent"
        return self.pass_over(kind, line)

    def _end_run(self) -> None:
        if self._awaits_result:
            self.unmetered()
        self._awaits_result = False

    def _of_message(self, message: Json) -> Entry | Skipped:
        """A message is written again whenever one of its tools has run."""
        tokens = part(message, "tokens")
        reading = _reading(tokens, _OF_MESSAGE)
        if reading.counts == Counts():
            return NOT_A_CALL
        call_id = values.required("id", values.name, message.get("id"))
        if self._is_subagent and call_id != self._last_message:
            self.doubts[_SUBAGENTS] += 1
        self._last_message = call_id
        entry = self._entry(values.required("timestamp", values.moment, message.get("timestamp")), call_id)
        entry.phase = "subagent" if self._is_subagent else "main"
        entry.alternate_id = joining_id(self._session, *(first(tokens, key) for key in _OF_MESSAGE[:4]))
        reading.model = usable_name(message.get("model"))
        entry.take(reading)
        entry.seal()
        return entry

    def _of_sum(self, result: Json) -> Entry | Skipped:
        stats = part(result, "stats")
        self._session = usable_name(result.get("session_id")) or self._session
        self._awaits_result = False
        reading = _sum_of_json(stats) if "tokens" in stats else _sum_of_stream(stats)
        if reading.counts is None or reading.counts == Counts():
            return NOT_A_CALL
        reading.model = usable_name(result.get("model")) or self._model
        ended = values.optional("timestamp", values.moment, result.get("timestamp"))
        called_at = ended or self.options.called_at
        if called_at is None:
            raise BadInput("is missing, as it is in the json output; --called-at dates it", "timestamp")
        # A resumed session has a sum for each run.
        tokens = part(stats, "tokens") or stats
        said = [ended, reading.model, first(tokens, "prompt", "input_tokens"), first(tokens, "total", "total_tokens")]
        entry = self._entry(called_at, f"{self._session[:100]}:{in_hex(fingerprint(said))}")
        entry.time_assumed = ended is None
        entry.take(reading)
        entry.seal()
        self.doubts[_SUMS] += 1
        return entry

    def _entry(self, called_at: datetime, call_id: str) -> Entry:
        source = Source.GEMINI_CLI.value
        return Entry(
            called_at, source, call_id, tenant=self.tenant, provider="google", skill_id=self.name, run_id=self._session
        )


def _is_session(line: Json) -> bool:
    return "sessionId" in line and "projectHash" in line


def _is_json_output(line: Json) -> bool:
    stats = part(line, "stats")
    return isinstance(stats.get("models"), dict) and "tools" in stats


def _taken_apart(line: Json) -> Iterator[Json]:
    is_sum = line.get("type") == "result" or _is_json_output(line)
    models = part(part(line, "stats"), "models") if is_sum else {}
    for model, stats in models.items():
        yield line | {"type": "result", "model": model, "stats": stats}
    if not models:
        yield line
    # Earlier versions kept a session as one object, and `$set` may write all its messages again.
    for message in parts(line if _is_session(line) else part(line, "$set"), "messages"):
        if isinstance(message, dict):
            yield message


def _reading(tokens: Json, names: tuple[str, ...]) -> Reading:
    """The prompt holds the cache but not the tools' input, and the answer leaves out the thinking."""
    prompt, cached, answer, thinking, tools, total = (first(tokens, name) for name in names)
    gap = max(total - prompt - tools - answer - thinking, 0)
    counts = Counts(prompt + tools, answer + thinking + gap, cached, reasoning=thinking)
    return Reading(counts, unread=unread_counts(tokens, (*names, *_NO_COUNTS)), doubt=doubts.TOTAL_GAP if gap else "")


def _sum_of_json(stats: Json) -> Reading:
    reading, api = _reading(part(stats, "tokens"), _OF_JSON), part(stats, "api")
    requests = first(api, "totalRequests") - first(api, "totalErrors")
    if requests > 1:
        reading.requests = requests
    elif requests < 1:
        reading.doubt = reading.doubt or doubts.SUM_OF_REQUESTS
    return reading


def _sum_of_stream(stats: Json) -> Reading:
    """The stream leaves the thinking out of all but the total."""
    prompt, cached, answer, total = (first(stats, name) for name in _OF_STREAM)
    thinking = max(total - prompt - answer, 0)
    counts = Counts(prompt, answer + thinking, cached, reasoning=thinking)
    doubt = doubts.SUM_OF_REQUESTS if total else doubts.THINKING_LEFT_OUT
    return Reading(counts, unread=unread_counts(stats, (*_OF_STREAM, *_NO_COUNTS)), doubt=doubt)
