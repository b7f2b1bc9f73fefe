"""A folder of coding agents' logs, read on several cores. The batches are those that one process would give."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle
from typing import NamedTuple

from usage.sources.files.batches import PackedBatch, read_batches
from usage.sources.files.formats.base import ImportOptions
from usage.sources.files.formats.session_logs import SessionLog
from usage.sources.files.inputs import Input, Inputs
from usage.sources.files.reading_ahead import can_fork, in_child_processes

_WORTH_FORKING = 8 * 1024 * 1024
# One process stores what all read, and cannot keep up with more.
_MOST_READERS = 3


class Findings(NamedTuple):
    """What a file's reader has to say at its end."""

    doubts: Counter[str]
    warnings: list[str]


Reader = Iterator[PackedBatch | Findings]


@contextmanager
def readers_of(inputs: Inputs) -> Iterator[list[Reader | None]]:
    """For each file in turn, the process that reads it, or None if the caller is to read it.

    The caller reads each format's first file, since it needs an export of that format to store the others' calls.
    """
    firsts = {file.format: file for file in reversed(inputs.files)}
    logs = [file for file in inputs.files if file is not firsts[file.format]]
    are_many = all(map(_is_log_on_disk, inputs.files)) and sum(file.size for file in logs) >= _WORTH_FORKING
    if not (are_many and can_fork()):
        yield [None] * len(inputs.files)
        return
    count = min(len(os.sched_getaffinity(0)), _MOST_READERS, len(logs))
    with in_child_processes([_read(logs[first::count], inputs.options) for first in range(count)]) as readers:
        by_file = dict(zip(map(id, logs), cycle(readers)))
        yield [by_file.get(id(file)) for file in inputs.files]


def _is_log_on_disk(file: Input) -> bool:
    return issubclass(file.format, SessionLog) and not file.kept_open


def _read(files: Sequence[Input], options: ImportOptions) -> Reader:
    for file in files:
        with file.opened(options) as content:
            export = file.format(content, options)
            for batch in read_batches(export, file.name):
                yield batch.packed()
            yield Findings(export.doubts, export.warnings())
