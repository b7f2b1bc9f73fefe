from argparse import ArgumentParser

from backfill.management.base import OperationCommand
from backfill.operations import REPRICE


class Command(OperationCommand):
    help = REPRICE.description
    operation = REPRICE

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--model", help="Includes its dated names and aliases. The default is all models.")
        parser.add_argument("--from", help="The first day, or a time.")
        parser.add_argument("--to", help="The last day, or a time.")
