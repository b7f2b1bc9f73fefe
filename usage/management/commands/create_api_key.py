from argparse import ArgumentParser
from typing import Any

from usage.keys import create_api_key
from usage.management.base import LedgerCommand, printable


class Command(LedgerCommand):
    help = "Create an API key. It is the last line printed, and is never shown again."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("name", help="What the key is for.")
        parser.add_argument(
            "--scope", action="append", required=True, help="ingest, read or admin; join them with commas."
        )
        parser.add_argument("--tenant", help="Bind the key to this tenant, creating it if need be.")

    def handle(self, *args: Any, **options: Any) -> None:
        given = options["scope"] if isinstance(options["scope"], list) else [options["scope"]]
        scopes = [scope.strip() for scope in ",".join(given).split(",") if scope.strip()]
        key, secret = create_api_key(options["name"], scopes, options["tenant"])
        if options["json"]:
            self.print_json({"name": key.name, "scopes": key.scopes, "tenant": options["tenant"], "key": secret})
        else:
            self.stdout.write(
                f"Created the key {printable(key.name)} ({', '.join(key.scopes)}). It is not shown again:"
            )
            self.stdout.write(secret)
