import tempfile
from argparse import ArgumentParser
from itertools import islice
from typing import IO, Any

import msgspec
from django.core.management import CommandError

from usage import values
from usage.files import InputFile, ReadOptions, add_file_arguments, open_file
from usage.management.base import LedgerCommand, printable
from usage.models.tenants import DEFAULT_TENANT
from usage.replies import to_json
from usage.sources.importing import import_calls
from usage.sources.ingest import IngestReply, Rejection

_REJECTIONS_SHOWN = 50


class Command(LedgerCommand):
    help = "Store the calls in a file. Importing it again adds nothing."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        add_file_arguments(parser)
        parser.add_argument("--tenant", default=DEFAULT_TENANT, help="Gets the calls that name no tenant.")

    def handle(self, *args: Any, **options: Any) -> None:
        tenant = values.required("--tenant", values.tenant_slug, options["tenant"])
        with open_file(options["file"], ReadOptions.of_command(options)) as file, tempfile.TemporaryFile() as spool:
            total, rejected = self._import(file, tenant, spool)
            if total == IngestReply() and not rejected:
                file.notes.append("The file holds no calls.")
            for note in file.notes:
                self.stderr.write(printable(note), style_func=str)
            spool.seek(0)
            if options["json"]:
                self._print_reply(total, spool)
            else:
                self._print_counts(total, rejected, spool)
        if rejected:
            raise CommandError(
                f"Rejected rows: {rejected:,}. Correct them and import the file again; no call is counted twice."
            )

    def _import(self, file: InputFile, tenant: str, spool: IO[bytes]) -> tuple[IngestReply, int]:
        """Rejections go to `spool`, one a line: a wrong file can have millions."""
        total, rejected = IngestReply(), 0
        with self.progress() as progress:
            bar = progress.add_task("Importing", total=1)
            for reply in import_calls(file, tenant):
                total.accepted += reply.accepted
                total.updated += reply.updated
                total.duplicates += reply.duplicates
                rejected += len(reply.rejected)
                spool.write(msgspec.json.Encoder().encode_lines(reply.rejected))
                progress.update(bar, completed=file.share_read)
        return total, rejected

    def _print_reply(self, total: IngestReply, spool: IO[bytes]) -> None:
        before, after = to_json(total).decode().split("[]", 1)
        self.stdout.write(f"{before}[", ending="")
        for index, line in enumerate(spool):
            self.stdout.write("," * bool(index) + line.decode().rstrip("\n"), ending="")
        self.stdout.write(f"]{after}")

    def _print_counts(self, total: IngestReply, rejected: int, spool: IO[bytes]) -> None:
        counts = (total.accepted, total.updated, total.duplicates, rejected)
        self.print_table(["Accepted", "Updated", "Duplicates", "Rejected"], [[f"{n:,}" for n in counts]], 0)
        for line in islice(spool, _REJECTIONS_SHOWN):
            self.stdout.write(printable(msgspec.json.decode(line, type=Rejection).error))
        if rejected > _REJECTIONS_SHOWN:
            self.stdout.write(f"And {rejected - _REJECTIONS_SHOWN:,} more, which --json lists.")
