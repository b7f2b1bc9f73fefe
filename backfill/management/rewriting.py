"""What the commands that remove, move or relabel calls share."""

from argparse import ArgumentParser
from typing import Any, cast

from backfill import jobs
from backfill.management.base import operator
from backfill.rewrites.base import Rewrite
from backfill.rewrites.effect import SourceRow, Summary
from backfill.worker import work_to_end
from usage.errors import BadInput
from usage.formatting import dollars, grouped
from usage.management.base import LedgerCommand, printable


class RewriteCommand(LedgerCommand):
    def rewrite(self, options: dict[str, Any]) -> Rewrite:
        raise NotImplementedError

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--apply", action="store_true", help="Make the changes. Without it, this is a dry run.")

    def handle(self, *args: Any, **options: Any) -> None:
        for name in ("tenant", "source", "from", "to", "archive"):
            # An unset shell variable must not widen the scope, or lose the archive.
            if options.get(name) is not None and not options[name].strip():
                raise BadInput("is empty; give it a value or leave it out", f"--{name}")
        rewrite = self.rewrite(options)
        summary = self._apply(rewrite, options) if options["apply"] else rewrite.preview()
        if options["json"]:
            self.print_json(summary)
        else:
            self._print_summary(summary, rewrite)

    def _apply(self, rewrite: Rewrite, options: dict[str, Any]) -> Summary:
        # Whoever skipped the dry run still reads these before anything changes.
        self._print_warnings(rewrite.warnings(), self.stderr if options["json"] else self.stdout)
        backfill = jobs.start_rewrite(rewrite, operator())
        if backfill.job.done:
            self.stderr.write(f"Resuming job {backfill.pk} after {backfill.job.done:,} calls.", str)
        with self.progress() as progress:
            bar = progress.add_task(rewrite.title, total=None)
            work_to_end(backfill, lambda job: progress.update(bar, completed=job.done, total=job.total))
        return cast(Summary, backfill.summary)

    def _print_summary(self, summary: Summary, rewrite: Rewrite) -> None:
        if summary.dry_run:
            self._print_warnings(summary.warnings, self.stdout)
        if summary.rows:
            header = ["Tenant", "Source", "First day", "Last day", "Calls", "Unpriced", "Cost"]
            self.print_table(header, map(_cells, summary.rows), numbers_from=4)
            self.stdout.write("")
        self.stdout.write(printable(summary.message))
        if summary.dry_run:
            self.stdout.write(f"This was a dry run. Add --apply to make the changes. {rewrite.finality}")
        else:
            self.stdout.write(f"Recorded as job {summary.job_id}.")

    def _print_warnings(self, warnings: list[str], stream: Any) -> None:
        for warning in warnings:
            stream.write(f"- {printable(warning)}", str)
        if warnings:
            stream.write("", str)


def _cells(row: SourceRow) -> list[object]:
    figures = [grouped(row.calls), grouped(row.unpriced_calls), dollars(row.cost_usd)]
    return [row.tenant, row.source, row.first_day, row.last_day, *figures]
