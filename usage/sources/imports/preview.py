"""What an import would do. Each batch takes the real path, in a transaction that is then rolled back."""

import sqlite3
from collections.abc import Iterable
from contextlib import closing
from datetime import date
from decimal import Decimal
from typing import Any

import msgspec
from django.db import transaction
from django.db.models import Max

from usage.models import Call
from usage.models.calls import Status
from usage.replies import Reply
from usage.sources.imports.importer import Importer, ImportReply, OnBatch
from usage.sources.imports.inputs import Inputs
from usage.sources.ingest import IngestReply

MOST_NAMES = 20
_NO_JOB = -1
_FACTS = ("called_at__date", "tenant__slug", "model", "status", "input_tokens", "output_tokens", "cost_usd")


class Share(Reply):
    name: str = ""
    calls: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    cost_usd: Decimal = Decimal(0)
    unpriced_calls: int = 0

    @property
    def known_cost(self) -> Decimal | None:
        return None if self.calls and self.unpriced_calls == self.calls else self.cost_usd

    def add(self, input_tokens: int, output_tokens: int, cost: str | None) -> None:
        self.calls += 1
        self.input_tokens += input_tokens
        self.output_tokens += output_tokens
        if cost is None:
            self.unpriced_calls += 1
        else:
            self.cost_usd += Decimal(cost)


class Preview(Reply):
    """Of the calls that the import would add."""

    total: Share
    first_day: date | None
    last_day: date | None
    tenants: list[Share]
    """The most expensive ones, as are the `models`."""
    models: list[Share]
    share_read: float = 1
    """Below 1 where only the start of the file was looked at."""


def preview(inputs: Inputs, on_batch: OnBatch, most_rows: int | None = None) -> ImportReply:
    importer, rows, share_read = Importer(inputs), 0, 1.0
    with closing(_NewCalls()) as new_calls, closing(importer.batches()) as batches:
        for batch in batches:
            if most_rows and rows >= most_rows and (batch.calls or batch.rejected):
                break
            with transaction.atomic():
                last_id = Call.objects.aggregate(last=Max("id", default=0))["last"]
                stored = batch.store(_NO_JOB)
                added = Call.objects.filter(id__gt=last_id, job_id=_NO_JOB)
                new_calls.add(added.values_list("source", "external_id", *_FACTS), stored)
                transaction.set_rollback(True)
            importer.count(batch, stored)
            on_batch(stored.rejected, importer.share_done)
            rows, share_read = rows + len(batch.calls) + len(batch.rejected), min(importer.share_done, 0.99)
        else:
            share_read = 1
        importer.reply.preview = msgspec.structs.replace(new_calls.summary(), share_read=share_read)
    importer.reply.dry_run = True
    return importer.finish()


class _NewCalls:
    """A later batch may repeat a call that was rolled back, so each is noted, in a database that spills to disk."""

    def __init__(self) -> None:
        self._calls = sqlite3.connect("")
        self._calls.execute("PRAGMA journal_mode = OFF")
        self._calls.execute("CREATE TABLE call (id PRIMARY KEY, day, tenant, model, input, output, cost) WITHOUT ROWID")

    def close(self) -> None:
        self._calls.close()

    def add(self, calls: Iterable[tuple[Any, ...]], stored: IngestReply) -> None:
        """Corrects `stored` for the calls that an earlier batch had."""
        for source, external_id, day, tenant, model, status, input_tokens, output_tokens, cost in calls:
            if status == Status.CACHE_HIT:
                input_tokens = output_tokens = 0
            call_id = f"{tenant}/{source}/{external_id}"
            tokens = (input_tokens or 0, output_tokens or 0)
            earlier = self._calls.execute("SELECT input + output FROM call WHERE id = ?", [call_id]).fetchone()
            if earlier is None or sum(tokens) > earlier[0]:
                row = (call_id, day.isoformat(), tenant, model, *tokens, None if cost is None else str(cost))
                self._calls.execute("REPLACE INTO call VALUES (?, ?, ?, ?, ?, ?, ?)", row)
            if earlier and stored.accepted:
                stored.accepted -= 1
                stored.duplicates += 1

    def summary(self) -> Preview:
        total = Share()
        for figures in self._calls.execute("SELECT input, output, cost FROM call"):
            total.add(*figures)
        days = self._calls.execute("SELECT min(day), max(day) FROM call").fetchone()
        first, last = (day and date.fromisoformat(day) for day in days)
        return Preview(total, first, last, self._largest("tenant"), self._largest("model"))

    def _largest(self, column: str) -> list[Share]:
        names = f"SELECT {column} FROM call GROUP BY 1 ORDER BY total(cost) DESC, count(*) DESC, 1 LIMIT {MOST_NAMES}"
        shares = {name: Share(name) for (name,) in self._calls.execute(names)}
        for name, *figures in self._calls.execute(f"SELECT {column}, input, output, cost FROM call"):
            if name in shares:
                shares[name].add(*figures)
        return list(shares.values())
