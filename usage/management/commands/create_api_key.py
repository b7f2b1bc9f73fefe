from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError

from usage.keys import create_api_key, customers_page
from usage.management.base import LedgerCommand, printable
from usage.models.keys import KeyScope


class Command(LedgerCommand):
    help = "Create an API key. It is the last line printed, and is never shown again."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("name", help="What the key is for.")
        parser.add_argument(
            "--scope", action="append", help="ingest, read or admin, joined with commas; or charges alone."
        )
        parser.add_argument("--tenant", help="Bind the key to this tenant, creating it if need be.")
        parser.add_argument("--user", help="Make all that is sent with the key this end user's. It needs --tenant.")

    def handle(self, *args: Any, **options: Any) -> None:
        if not options["scope"] and options["user"] is None:
            raise CommandError("Give --scope: ingest, read or admin. A customer's key has charges.")
        given = options["scope"] if isinstance(options["scope"], list) else [options["scope"] or KeyScope.INGEST]
        scopes = [scope.strip() for scope in ",".join(given).split(",") if scope.strip()]
        key, secret = create_api_key(options["name"], scopes, options["tenant"], options["user"])
        if options["json"]:
            bound = {"tenant": options["tenant"]} | ({"user": key.end_user} if key.end_user else {})
            page = {"url": customers_page(secret)} if key.is_customers else {}
            self.print_json({"name": key.name, "scopes": key.scopes, **bound, **page, "key": secret})
        else:
            if key.is_customers:
                self.stdout.write(f"The customer's page is {customers_page(secret)}")
            self.stdout.write(
                f"Created the key {printable(key.name)} ({', '.join(key.scopes)}). It is not shown again:"
            )
            self.stdout.write(secret)
