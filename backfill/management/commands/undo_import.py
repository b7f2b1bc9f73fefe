from argparse import ArgumentParser
from typing import Any

from backfill.management.rewriting import RewriteCommand
from backfill.rewrites.removals import UndoImport


class Command(RewriteCommand):
    help = UndoImport.description

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("job", type=int, help="The import's job, which `import_usage` prints and the admin lists.")

    def rewrite(self, options: dict[str, Any]) -> UndoImport:
        return UndoImport.of(options["job"])
