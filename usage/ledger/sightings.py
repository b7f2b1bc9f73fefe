"""Reading and writing what each source said of a call that several reported."""

from collections.abc import Collection, Iterable, Sequence

import msgspec
from django.db import connection

from usage.ledger.entry import COLUMNS, Entry
from usage.ledger.rollups import id_array
from usage.models import Sighting

SELECT_SIGHTINGS = (
    "SELECT call_id, tenant_id, (SELECT slug FROM usage_tenant WHERE id = tenant_id), entry FROM usage_sighting"
)
_decoder = msgspec.json.Decoder(Entry)


def decoded(call_id: int, tenant_id: int, tenant: str, text: str) -> Entry:
    """A row of `SELECT_SIGHTINGS`. The entry's `id` is that of the call."""
    entry = _decoder.decode(text)
    entry.id, entry.tenant_id, entry.tenant = call_id, tenant_id, tenant
    return entry


def encoded(entry: Entry) -> str:
    return msgspec.json.encode({column: getattr(entry, column) for column in COLUMNS}).decode()


def sightings_of(call_ids: Collection[int]) -> dict[int, list[Entry]]:
    """By the call's id. A call that one source reported is left out."""
    found: dict[int, list[Entry]] = {}
    with connection.cursor() as cursor:
        cursor.execute(f"{SELECT_SIGHTINGS} WHERE call_id = ANY(%s::bigint[])", [id_array(call_ids)])
        for row in cursor.fetchall():
            found.setdefault(row[0], []).append(decoded(*row))
    return found


def forget_sightings(call_ids: Iterable[int]) -> None:
    with connection.cursor() as cursor:
        cursor.execute("DELETE FROM usage_sighting WHERE call_id = ANY(%s::bigint[])", [id_array(call_ids)])


def save_sightings(joined: Iterable[tuple[Entry, Sequence[Entry]]]) -> None:
    """Each pair is a stored call, and the reports that it was made from."""
    rows = []
    for call, reports in joined:
        for report in reports:
            rows.append(_sighting(call, report))
    Sighting.objects.bulk_create(rows, batch_size=1000)


def _sighting(call: Entry, report: Entry) -> Sighting:
    return Sighting(
        tenant_id=call.tenant_id,
        call_id=call.id,
        source=report.source,
        external_id=report.external_id,
        response_id=report.response_id,
        alternate_id=report.alternate_id,
        job_id=report.job_id,
        entry=encoded(report),
    )
