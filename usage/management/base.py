"""What all our commands share: set-up on first use, --json, one-line failures, tables and progress bars."""

import sys
from argparse import ArgumentParser
from collections.abc import Iterable, Sequence
from typing import Any

from django.core.management import BaseCommand, CommandError
from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from usage import days
from usage.db.connections import no_time_limits
from usage.errors import BadInput
from usage.installation import prepare
from usage.models import Tenant
from usage.models.tenants import tenant_named
from usage.replies import to_json


class LedgerCommand(BaseCommand):
    requires_system_checks: list[str] = []
    suppressed_base_arguments = {
        "--version",
        "--settings",
        "--pythonpath",
        "--traceback",
        "--no-color",
        "--force-color",
    }

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--json", action="store_true", help="Print one JSON object instead of a table.")

    def run_from_argv(self, argv: list[str]) -> None:
        self._from_shell = True
        # Long commands compute in one thread and write in another, where each reply would otherwise wait 5 ms.
        sys.setswitchinterval(0.0003)
        super().run_from_argv(argv)

    def execute(self, *args: Any, **options: Any) -> Any:
        try:
            if not self.needs_database(options):
                return super().execute(*args, **options)
            with no_time_limits():
                # A program that uses call_command has a database already, and may be inside a transaction.
                if getattr(self, "_from_shell", False):
                    self.set_up()
                else:
                    days.renew()
                for warning in days.regrouping_warnings():
                    self.stderr.write(warning, style_func=str)
                return super().execute(*args, **options)
        except BadInput as error:
            raise CommandError(str(error)) from None

    def needs_database(self, options: dict[str, Any]) -> bool:
        return True

    def set_up(self) -> None:
        prepare()

    def print_json(self, reply: object) -> None:
        self.stdout.write(to_json(reply).decode())

    def print_table(self, header: Sequence[str], rows: Iterable[Sequence[object]], numbers_from: int = 1) -> None:
        """Columns from `numbers_from` on are aligned right."""
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index, title in enumerate(header):
            table.add_column(title, justify="right" if index >= numbers_from else "left", overflow="fold")
        for row in rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        console = Console(width=None if self.stdout.isatty() else 400, force_terminal=False)
        with console.capture() as captured:
            console.print(table)
        self.stdout.write("\n".join(line.rstrip() for line in captured.get().splitlines()))

    def progress(self, *, auto_refresh: bool = True) -> Progress:
        """A bar on standard error, shown only to a terminal. With `auto_refresh`, a thread draws it."""
        return Progress(
            console=Console(stderr=True),
            auto_refresh=auto_refresh,
            transient=True,
            redirect_stdout=False,
            disable=not sys.stderr.isatty(),
        )


def printable(value: object) -> str:
    """Callers' text without the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in str(value))


def existing_tenant(slug: str | None) -> Tenant | None:
    """None for no slug; an unknown one is an error."""
    return None if slug is None else tenant_named(printable(slug))
