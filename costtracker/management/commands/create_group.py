from argparse import ArgumentParser
from typing import Any

from costtracker.limited_groups import create_group, whose_in_words
from usage.management.base import LedgerCommand, printable


class Command(LedgerCommand):
    help = (
        "Create a group of logins that sees some tenants alone. For a group that exists, the tenants, cost centres "
        "and --edit-budgets replace its own; with none of the three, only --oidc-group changes."
    )

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("name")
        parser.add_argument("--tenant", action="append", default=[], help="One of its tenants. Repeat it for more.")
        parser.add_argument("--cost-center", action="append", default=[], help="All the tenants of this cost centre.")
        parser.add_argument("--edit-budgets", action="store_true", help="Let it manage its tenants' own budgets.")
        parser.add_argument("--oidc-group", help="The OpenID Connect provider's group whose members get this one.")

    def handle(self, *args: Any, **options: Any) -> None:
        access, warnings = create_group(
            options["name"], options["tenant"], options["cost_center"], options["edit_budgets"], options["oidc_group"]
        )
        edits_budgets = access.group.permissions.filter(codename="change_budget").exists()
        if options["json"]:
            self.print_json(
                {
                    "name": access.group.name,
                    "limited": access.is_limited,
                    "tenants": [tenant.slug for tenant in access.tenants.all()],
                    "costCenters": access.cost_centers,
                    "editBudgets": edits_budgets,
                    "oidcGroup": access.oidc_group or None,
                    "warnings": warnings,
                }
            )
            return
        rights = ", and manages their budgets" if edits_budgets else ""
        self.stdout.write(printable(f"The group {access} sees {whose_in_words(access)}{rights}."))
        if access.oidc_group:
            self.stdout.write(printable(f"Whoever signs in as a member of {access.oidc_group} gets it."))
        else:
            self.stdout.write("Add its members in the admin, under Logins.")
        for warning in warnings:
            self.stderr.write(printable(warning), style_func=str)
