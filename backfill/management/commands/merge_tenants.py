from argparse import ArgumentParser
from typing import Any

from backfill.management.rewriting import RewriteCommand
from backfill.rewrites.merge import Merge


class Command(RewriteCommand):
    help = Merge.description

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("old", metavar="FROM", help="The tenant that goes. Later calls that name it go to INTO.")
        parser.add_argument("new", metavar="INTO", help="The tenant that stays, or a new name.")

    def rewrite(self, options: dict[str, Any]) -> Merge:
        return Merge.of(options["old"], options["new"])
