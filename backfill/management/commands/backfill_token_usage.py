from backfill.management.base import OperationCommand
from backfill.operations import TOKEN_USAGE


class Command(OperationCommand):
    help = TOKEN_USAGE.description
    operation = TOKEN_USAGE
