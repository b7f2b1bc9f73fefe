from typing import Any

from django.core.management import CommandError

from usage.management.base import LedgerCommand
from usage.stored_secrets import encrypt_again, unreadable_secrets


class Command(LedgerCommand):
    help = "Encrypt every stored secret with the first key of COSTTRACKER_ENCRYPTION_KEY, so that the others can go."

    def handle(self, *args: Any, **options: Any) -> None:
        encrypted, unreadable = encrypt_again(), unreadable_secrets()
        if options["json"]:
            self.print_json({"encrypted": encrypted, "secretsToEnter": unreadable})
        else:
            self.stdout.write(f"Secrets encrypted with the first key: {encrypted}.")
        if unreadable:
            raise CommandError(f"No key opens {'; '.join(unreadable)}. Add the old key, or enter them again.")
