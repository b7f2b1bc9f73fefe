"""The server's side: the calls that were read from logs elsewhere are stored as a local import would store them."""

from collections.abc import Sequence
from functools import partial

from usage.models.tenants import DEFAULT_TENANT
from usage.sources.agents.records import entry_from_record
from usage.sources.files.formats.session_logs import LogReply, store_logged_calls
from usage.sources.rest.fields import FieldNotes
from usage.sources.rest.ingest import read_records


def ingest_logged_calls(records: Sequence[object], only_tenant: str = "", user: str = "") -> LogReply:
    """`only_tenant` and `user` are those of the key, if it has them."""
    notes = FieldNotes()
    read = partial(entry_from_record, tenant=only_tenant or DEFAULT_TENANT, notes=notes)
    entries, indexes, rejected = read_records(records, read, only_tenant, user)
    reply = store_logged_calls(entries, indexes, None)
    # The ledger rejects only the calls of pruned days, which would fail each run for as long as their logs exist.
    reply.pruned, reply.rejected = len(reply.rejected), rejected
    reply.warnings += notes.warnings
    return reply
