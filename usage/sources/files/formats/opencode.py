"""What `opencode export` writes: one session, whose assistant messages have a `step-finish` part for each call."""

import re
from collections.abc import Iterator

from usage import values
from usage.files import Row
from usage.hashing import fingerprint, in_hex
from usage.ledger.entry import Entry
from usage.metering import doubts
from usage.metering.counts import Counts, Reading
from usage.metering.formats.fields import first, label, part, parts
from usage.models.calls import Source
from usage.sources.files.formats.base import Json, Skipped
from usage.sources.files.formats.log_labels import log_tags, repo_at, seller_named
from usage.sources.files.formats.log_lines import kinds
from usage.sources.files.formats.session_logs import (
    NOT_A_CALL,
    SessionLog,
    stated_cost,
    time_in_milliseconds,
    unread_counts,
)
from usage.sources.labels import usable_name

_CACHE_LEFT_INPUT = (1, 0, 62)
_REASONING_LEFT_OUTPUT = (1, 3, 16)
_COUNTS = ("input", "output", "reasoning", "total", "cache", "read", "write")
_PARTS = kinds(
    read=["step-finish", "tool"],
    # A compaction's summary is an assistant message like any other.
    free=["step-start", "text", "reasoning", "file", "snapshot", "patch", "agent", "subtask", "retry", "compaction"],
    unmetered=["aborted"],
)


class OpencodeExport(SessionLog):
    name = "opencode"
    title = "opencode's export"
    has_side_files = False
    agent = "opencode"
    lines = _PARTS
    unmetered_examples = "requests that were aborted"

    @staticmethod
    def recognises(sample: Json) -> bool:
        return isinstance(sample.get("messages"), list) and label(part(sample, "info"), "id").startswith("ses")

    def rows(self) -> Iterator[Row]:
        """One row for each part of a message, with that message and its session."""
        for row in super().rows():
            if not self.recognises(row.fields):
                yield row
            for item, message in enumerate(parts(row.fields, "messages"), 1):
                for fields in _parts_of(message if isinstance(message, dict) else {}):
                    yield Row(row.unit, row.number, fields | {"session": part(row.fields, "info")}, item=item)

    def read(self, row: Row) -> Entry | Skipped:
        """An export is written at once, so one that is broken or too large is an error."""
        return self.read_line(row.checked())

    def read_line(self, line: Json) -> Entry | Skipped:
        step = part(line, "part")
        if step.get("type") == "step-finish":
            return self._call(step, line["step"], line["message"], line["session"])
        if step.get("type") == "tool" and step.get("tool") == "task":
            self.doubts["Sub-agents of opencode, whose calls are only in the exports of their own sessions"] += 1
        return self.pass_over(label(step, "type"), step or line)

    def _call(self, step: Json, number: int, message: Json, session: Json) -> Entry | Skipped:
        reading = _reading(part(step, "tokens"), _version(session))
        if reading.counts == Counts():
            return self.unmetered() if step.get("reason") else NOT_A_CALL
        reading.model = usable_name(message.get("modelID"))
        called_at = values.required("time.created", time_in_milliseconds, part(message, "time").get("created"))
        began = values.optional("time.created", time_in_milliseconds, part(session, "time").get("created"))
        provider = usable_name(message.get("providerID")).lower()
        entry = Entry(
            called_at,
            Source.OPENCODE.value,
            _call_id(step, number, message),
            tenant=self.tenant,
            provider=seller_named(provider) or provider,
            skill_id=self.name,
            # A message that is older than its session was copied by a fork, which does not say from where.
            run_id="" if began and called_at < began else usable_name(session.get("id")),
            phase="subagent" if session.get("parentID") else "main",
            reported_cost_usd=stated_cost(step.get("cost")),
            tags=log_tags(_repo(message, session)),
        )
        entry.take(reading)
        entry.seal()
        return entry


def _parts_of(message: Json) -> Iterator[Json]:
    """A message's own counts are those of its last step alone, so they serve only where it has no steps."""
    info, steps = part(message, "info"), 0
    for each in parts(message, "parts"):
        if isinstance(each, dict):
            steps += each.get("type") == "step-finish"
            yield {"part": each, "message": info, "step": steps}
    if steps or info.get("role") != "assistant":
        return
    if any(part(info, "tokens").get(key) for key in ("input", "output")):
        yield {"part": info | {"type": "step-finish"}, "message": info, "step": 1}
    elif label(part(info, "error"), "name") == "MessageAbortedError":
        yield {"part": {"type": "aborted"}}


def _call_id(step: Json, number: int, message: Json) -> str:
    """A fork gives its copies new ids, but keeps their times. Sub-agents may start in the same millisecond."""
    tokens = part(step, "tokens")
    counts = [first(tokens, "input"), first(tokens, "output"), first(part(tokens, "cache"), "read")]
    digest = fingerprint([usable_name(message.get("modelID")), counts])
    return f"{int(values.number(message['time']['created']))}-{number}-{in_hex(digest)}"


def _version(session: Json) -> tuple[int, ...]:
    """Builds from source, and exports that name no version, are taken to be recent."""
    found = re.match(r"(\d{1,4})\.(\d{1,4})\.(\d{1,4})", label(session, "version"))
    version = tuple(map(int, found.groups())) if found else ()
    return version if any(version) else _REASONING_LEFT_OUTPUT


def _reading(tokens: Json, version: tuple[int, ...]) -> Reading:
    cache = part(tokens, "cache")
    read, write, prompt = first(cache, "read"), first(cache, "write"), first(tokens, "input")
    # Early versions passed on the provider's own input, which holds the cache unless the provider is Anthropic.
    may_hold_cache = version < _CACHE_LEFT_INPUT and not write and 0 < read <= prompt
    if not may_hold_cache:
        prompt += read + write
    output, doubt = _output(tokens, prompt, version)
    counts = Counts(prompt, output, read, write, reasoning=first(tokens, "reasoning"))
    doubt = doubts.CACHE_IN_INPUT if may_hold_cache else doubt
    return Reading(counts, unread=unread_counts(tokens | cache, _COUNTS), doubt=doubt)


def _output(tokens: Json, prompt: int, version: tuple[int, ...]) -> tuple[int, str]:
    """The output with its reasoning, and any doubt. The total shows whether `output` holds that already."""
    output, reasoning = first(tokens, "output"), first(tokens, "reasoning")
    rest = first(tokens, "total") - prompt
    if rest > output + reasoning:
        return rest, doubts.TOTAL_GAP
    if rest in (output, output + reasoning) and rest >= reasoning:
        return rest, ""
    if version >= _REASONING_LEFT_OUTPUT or not 0 < reasoning <= output:
        return output + reasoning, ""
    return output, doubts.REASONING_IN_OUTPUT


def _repo(message: Json, session: Json) -> str:
    """Outside a repository, the root is `/`."""
    path = part(message, "path")
    return repo_at(label(path, "root")) or repo_at(label(path, "cwd") or label(session, "directory"))
