from argparse import ArgumentParser
from typing import Any

from backfill.management.rewriting import RewriteCommand
from backfill.rewrites.erasure import Erasure


class Command(RewriteCommand):
    help = Erasure.description

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("user", metavar="USER", help="The id that calls give as userId.")
        parser.add_argument("--tenant", help="Erase it from this tenant alone. The default is all.")

    def rewrite(self, options: dict[str, Any]) -> Erasure:
        return Erasure.of(options["user"], options["tenant"] or "")
