import os
import tempfile
from argparse import ArgumentParser
from contextlib import closing
from itertools import islice
from typing import IO, Any

import msgspec
from django.core.management import CommandError

from usage import values
from usage.errors import BadInput, shown
from usage.files import ReadOptions
from usage.files.options import add_reading_options
from usage.formatting import dollars
from usage.ledger.tags import checked_tags, decoded_tags
from usage.management.base import LedgerCommand, printable
from usage.replies import to_json
from usage.sources.agents.sending import KEY_VARIABLE, Server, send_logs
from usage.sources.files.formats import FORMAT_NAMES
from usage.sources.files.formats.base import ImportOptions
from usage.sources.files.formats.calls import checked_map
from usage.sources.files.importer import ImportReply
from usage.sources.files.inputs import checked_inputs
from usage.sources.files.jobs import import_files
from usage.sources.files.preview import Changes, Preview, Share, preview
from usage.sources.rest.ingest import Rejection

_REJECTIONS_SHOWN = 50


class Command(LedgerCommand):
    help = "Store the calls in files or folders, ours or another tool's. Importing them again adds nothing."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument(
            "paths",
            metavar="PATH",
            nargs="+",
            help="JSON Lines, JSON, CSV or xlsx, gzipped or not, or a folder of them; - is standard input.",
        )
        parser.add_argument("--dry-run", action="store_true", help="Show what would be stored, and store nothing.")
        parser.add_argument("--tenant", help="Gets the calls that name no tenant. The default is `default`.")
        parser.add_argument("--user", help="Gets the calls that name no end user.")
        parser.add_argument(
            "--tag", metavar="KEY=VALUE", action="append", help="For the calls that lack this tag. It can be repeated."
        )
        parser.add_argument("--format", choices=FORMAT_NAMES, help="The default is what each file shows.")
        parser.add_argument("--called-at", metavar="TIME", help="Dates the rows that have no time.")
        parser.add_argument(
            "--map",
            metavar="COLUMN=FIELD",
            action="append",
            help="What a column holds, such as 'Tokens In=inputTokens'. COLUMN= leaves it out. It can be repeated.",
        )
        parser.add_argument(
            "--server",
            metavar="URL",
            help=f"Send the calls in coding agents' logs to this costtracker, with the key in {KEY_VARIABLE}.",
        )
        add_reading_options(parser)

    def needs_database(self, options: dict[str, Any]) -> bool:
        return options["server"] is None

    def handle(self, *args: Any, **options: Any) -> None:
        with tempfile.TemporaryFile() as spool:
            reply = self._import(options, spool)
            for warning in reply.warnings:
                self.stderr.write(printable(warning), style_func=str)
            spool.seek(0)
            if options["json"]:
                self._print_reply(reply, spool)
            else:
                self._print_counts(reply, spool)
        if reply.rejected_rows:
            raise CommandError(
                f"Rejected rows: {reply.rejected_rows:,}. Correct them and import the file again; "
                "no call is counted twice."
            )

    def _import(self, options: dict[str, Any], spool: IO[bytes]) -> ImportReply:
        """Rejections go to `spool`, one a line: a wrong file can have millions."""
        paths = [str(path) for path in options["paths"]]
        if options["server"] is not None and options["dry_run"]:
            raise BadInput("cannot go with --server, since only the server has the prices", "--dry-run")
        # A process that has a second thread cannot read on other cores.
        with checked_inputs(paths, _import_options(options)) as inputs, self.progress(auto_refresh=False) as progress:
            bar = progress.add_task("Importing", total=1)

            def on_batch(rejected: list[Rejection], share_done: float) -> None:
                spool.write(msgspec.json.Encoder().encode_lines(rejected))
                progress.update(bar, completed=share_done, refresh=True)

            if options["server"] is not None:
                with closing(Server(options["server"], os.environ.get(KEY_VARIABLE, "").strip())) as server:
                    return send_logs(inputs, server, on_batch)
            if options["dry_run"]:
                return preview(inputs, on_batch)
            return import_files(paths, inputs, "import_usage", on_batch)

    def _print_reply(self, reply: ImportReply, spool: IO[bytes]) -> None:
        before, after = to_json(reply).decode().split("[]", 1)
        self.stdout.write(f"{before}[", ending="")
        for index, line in enumerate(spool):
            self.stdout.write("," * bool(index) + line.decode().rstrip("\n"), ending="")
        self.stdout.write(f"]{after}")

    def _print_counts(self, reply: ImportReply, spool: IO[bytes]) -> None:
        counts = (reply.accepted, reply.updated, reply.duplicates, reply.rejected_rows, reply.skipped)
        header = ["Accepted", "Updated", "Duplicates", "Rejected", "Skipped"]
        self.print_table(header, [[f"{count:,}" for count in counts]], 0)
        for reason, rows in reply.skipped_because.items():
            self.stdout.write(f"Skipped. {reason}: {rows:,}.")
        if reply.dry_run:
            self._print_preview(reply.preview)
            self._print_changes(reply.preview.changed)
            self.stdout.write(f"Read as {reply.format}. This was a dry run, so nothing was stored.")
        elif reply.accepted and reply.job_id:
            self.stdout.write(f"Read as {reply.format}. To take it back: costtracker undo_import {reply.job_id}")
        for line in islice(spool, _REJECTIONS_SHOWN):
            self.stdout.write(printable(msgspec.json.decode(line, type=Rejection).error))
        if reply.rejected_rows > _REJECTIONS_SHOWN:
            self.stdout.write(f"And {reply.rejected_rows - _REJECTIONS_SHOWN:,} more, which --json lists.")

    def _print_preview(self, found: Preview) -> None:
        if not found.total.calls:
            return
        self.stdout.write(f"\nThe new calls, from {found.first_day} to {found.last_day}:")
        for title, shares in (("Tenant", found.tenants), ("Model", found.models)):
            rows = [[share.name or "(none)", *_figures(share)] for share in shares]
            header = [title, "Calls", "Input", "Output", "Cost", "Unpriced"]
            self.print_table(header, [*rows, ["Total", *_figures(found.total)]])
            self.stdout.write("")

    def _print_changes(self, changed: Changes) -> None:
        if not changed.calls:
            return
        self.stdout.write(f"\nThe stored calls that would change ({len(changed.first):,} of {changed.calls:,}):")
        rows = []
        for call in changed.first:
            which = [call.tenant, call.id, f"{call.called_at:%Y-%m-%d %H:%M:%S}", ", ".join(call.changes)]
            rows.append([*which, dollars(call.old_cost_usd), dollars(call.new_cost_usd)])
        self.print_table(["Tenant", "Call", "Time (UTC)", "Changes", "Old cost", "New cost"], rows, numbers_from=4)
        self.stdout.write("")


def _import_options(options: dict[str, Any]) -> ImportOptions:
    tenant, user = options["tenant"], options["user"]
    return ImportOptions(
        tenant="" if tenant is None else values.required("--tenant", values.tenant_slug, tenant),
        format=options["format"] or "",
        called_at=values.optional("--called-at", values.moment, options["called_at"]),
        mapped=checked_map(options["map"] or ()),
        reading=ReadOptions.of_command(options),
        user="" if user is None else values.required("--user", values.name, user),
        tags=values.optional("--tag", _tags, options["tag"]) or {},
        only_logs=options["server"] is not None,
    )


def _tags(pairs: Any) -> dict[str, str]:
    tags = {}
    for pair in pairs:
        key, _, value = pair.partition("=")
        if not (key.strip() and value.strip()):
            raise BadInput(f"must be KEY=VALUE, such as team=search, not {shown(pair)}")
        tags[key] = value
    return decoded_tags(checked_tags(tags))


def _figures(share: Share) -> list[str]:
    counts = [f"{count:,}" for count in (share.calls, share.input_tokens, share.output_tokens)]
    return [*counts, dollars(share.known_cost), f"{share.unpriced_calls:,}"]
