import os
from argparse import SUPPRESS, ArgumentParser
from typing import Any

from django_q.management.commands import qcluster

from costtracker.cluster import Cluster
from usage.installation import prepare


class Command(qcluster.Command):
    help = "Run a worker until Ctrl-C. It delivers alerts, and runs syncs, backfills and the other schedules."
    requires_system_checks: list[str] = []

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        # Release 0.1.0 ran Django's checks here, and so took this flag.
        parser.add_argument("--skip-checks", action="store_true", help=SUPPRESS)

    def handle(self, *args: Any, **options: Any) -> None:
        if options["cluster_name"]:
            os.environ["Q_CLUSTER_NAME"] = options["cluster_name"]
        prepare()
        Cluster().run(once=options["run_once"])
