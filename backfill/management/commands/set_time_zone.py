from argparse import ArgumentParser
from typing import Any

from backfill.management.rewriting import RewriteCommand
from backfill.rewrites.time_zone import SetTimeZone


class Command(RewriteCommand):
    help = SetTimeZone.description

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("zone", help="An IANA name, such as Europe/Berlin, or UTC.")

    def rewrite(self, options: dict[str, Any]) -> SetTimeZone:
        return SetTimeZone.of(options["zone"])
