"""Which ids say that two reports are of one call."""

import re

from usage.hashing import in_hex
from usage.ledger.entry import Entry
from usage.models.calls import WITH_CALLERS_IDS, Status, own_run_id

ADVISOR_SUFFIX = "#advisor-"
SHORT_ID_MARK = "~"
RESPONSE_PREFIXES = ("chatcmpl-", "resp_", "msg_", "gen-")
"""A call whose id has one of these prefixes is matched by it. Release 0.1 kept a response's id nowhere else."""

_PREFIX = re.compile(r"[A-Za-z]+[-_]")
_SHORTEST = 12
# Digits alone are a counter or a clock, which two servers may share.
_SHORTEST_NUMBER = 16


def is_unique(provider_id: str) -> bool:
    """Whether the id is too long to recur by chance. Ollama's, such as chatcmpl-417, are not."""
    drawn = provider_id.partition(ADVISOR_SUFFIX)[0]
    if prefix := _PREFIX.match(drawn):
        drawn = drawn[prefix.end() :]
    return len(drawn) >= (_SHORTEST_NUMBER if drawn.isdigit() else _SHORTEST)


def shared_ids(entry: Entry) -> list[str]:
    """The ids by which another source may know this call."""
    response_id = entry.response_id
    if not response_id and entry.external_id.startswith(RESPONSE_PREFIXES) and entry.source == WITH_CALLERS_IDS:
        response_id = entry.external_id
    # A cache hit replays the response of the call that it saves, id and all.
    if not (response_id or entry.alternate_id) or entry.status == Status.CACHE_HIT:
        return []
    return [each for each in (response_id, entry.alternate_id) if is_unique(each)]


def stands_in_for_short_id(entry: Entry) -> bool:
    """Whether the entry's id is a short response id plus a digest of its record, which keeps such calls apart."""
    return entry.external_id == entry.alternate_id and entry.external_id.startswith(entry.response_id + SHORT_ID_MARK)


def with_digest(external_id: str, digest: int) -> str:
    return f"{external_id}{SHORT_ID_MARK}{in_hex(digest)}"


def ids_of_repeated_response(entry: Entry) -> list[str]:
    """For an entry with a `source_id_hash`: its id with the digest, then the plain id that the first call gets."""
    suffix = with_digest("", entry.source_id_hash or 0)
    plain_id = entry.external_id.removesuffix(suffix)
    return [plain_id + suffix, plain_id]


def rename(entry: Entry, external_id: str) -> None:
    """Give a sealed entry another id. Its own run and its advisors are named after it, and follow."""
    own_run = own_run_id(entry.source, entry.external_id)
    for number, advisor in enumerate(entry.advisors, 1):
        advisor.external_id = f"{external_id}{ADVISOR_SUFFIX}{number}"
    for call in (entry, *entry.advisors):
        if call.run_id == own_run:
            call.run_id = own_run_id(entry.source, external_id)
    entry.external_id = external_id
