"""Our commands by task, as `costtracker --help` lists them. Showing this needs neither Django nor a database."""

COMMANDS = {
    "Run it": {
        "serve": "Run the web server and the worker",
        "qcluster": "Run a worker alone",
        "create_api_key": "Make a key for the API",
    },
    "Get calls in": {
        "import_usage": "Store the calls in files or folders",
        "sync_langfuse": "Fetch calls from Langfuse",
        "import_executions": "Store the executions of an earlier tracker",
    },
    "See what they cost": {
        "report": "Print the spend of a period",
    },
    "Close the month": {
        "sync_bills": "Fetch what OpenAI and Anthropic billed",
        "reconcile": "Compare a provider's bill with the ledger",
        "statement": "Print or close the tenants' statements",
    },
    "Prices": {
        "load_prices": "Load the price catalogue",
        "import_prices": "Load prices of your own from a file",
    },
    "Correct the past": {
        "reprice": "Price stored calls again",
        "backfill_token_usage": "Read missing token counts from stored responses",
        "backfill_costs": "Price the calls that have no cost",
        "undo_import": "Remove the calls that an import added",
        "delete_calls": "Remove a tenant's calls",
        "merge_tenants": "Merge one tenant into another, or rename it",
        "erase_user": "Remove a user's id from every table",
    },
    "Look after it": {
        "status": "Say whether all is well, and how large the data is",
        "verify_ledger": "Check the totals against the calls",
        "prune": "Remove old calls, and keep their daily totals",
        "backup": "Write the whole database to one file",
        "restore": "Fill the database from a backup",
        "rotate_secrets": "Encrypt the stored secrets with a new key",
        "changepassword": "Reset a user's password",
    },
}


def is_listed(name: str) -> bool:
    return any(name in commands for commands in COMMANDS.values())


def help_text() -> str:
    lines = ["usage: costtracker COMMAND [options]"]
    for task, commands in COMMANDS.items():
        lines += ["", f"{task}:"]
        for name, purpose in commands.items():
            lines.append(f"  {name:<22}{purpose}")
    lines += [
        "",
        "`costtracker COMMAND --help` gives a command's options, and `costtracker --version` the release.",
        "Django's own commands work too: `costtracker help --commands` names them.",
    ]
    return "\n".join(lines)
