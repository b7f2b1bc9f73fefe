from backfill.management.base import OperationCommand
from backfill.operations import COSTS


class Command(OperationCommand):
    help = COSTS.description
    operation = COSTS
