from argparse import ArgumentParser
from typing import Any

from backfill.management.rewriting import RewriteCommand
from backfill.rewrites.removals import DeleteCalls
from usage.models.calls import Source


class Command(RewriteCommand):
    help = DeleteCalls.description

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--tenant", required=True)
        parser.add_argument("--source", help=f"One of {', '.join(Source.values)}. The default is all.")
        parser.add_argument("--from", metavar="DATE", help="The first day, or a time.")
        parser.add_argument("--to", metavar="DATE", help="The last day, or a time.")

    def rewrite(self, options: dict[str, Any]) -> DeleteCalls:
        return DeleteCalls.of(options["tenant"], options["source"] or "", options["from"] or "", options["to"] or "")
