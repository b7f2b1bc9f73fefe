from argparse import ArgumentParser
from typing import Any

from django.conf import settings

from backfill.housekeeping import remove_old_records
from backfill.management.rewriting import RewriteCommand
from backfill.rewrites.prune import Prune
from usage.period import parse_day


class Command(RewriteCommand):
    help = Prune.description

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--before", required=True, metavar="DATE", help="The first day that keeps its calls.")
        parser.add_argument(
            "--archive", metavar="FOLDER", help="Write the calls here first. The default is COSTTRACKER_ARCHIVE_DIR."
        )

    def handle(self, *args: Any, **options: Any) -> None:
        super().handle(*args, **options)
        if options["apply"]:
            # The worker does this every hour, but an installation that is run from cron may have none.
            remove_old_records()

    def rewrite(self, options: dict[str, Any]) -> Prune:
        return Prune.of(parse_day(options["before"], "before"), options["archive"] or settings.ARCHIVE_DIR)
