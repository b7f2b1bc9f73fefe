"""Bills in the clouds' layouts. Those in `cases` are made up: no amount or id in them is real."""

import csv
import io
from pathlib import Path

from django.core.management import call_command

from tests.helpers import exact

CASES = Path(__file__).parent / "cases"
SONNET = "Claude Sonnet 4.6 (Amazon Bedrock Edition)"
_DEFAULTS = {
    "ProviderName": "AWS",
    "BillingAccountId": "111122223333",
    "SubAccountId": "044455556666",
    "BillingCurrency": "USD",
    "ChargeCategory": "Usage",
    "ServiceName": SONNET,
    "SkuMeter": "USE1-MP:USE1_InputTokenCount-Units",
}


def as_csv(rows, **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows(rows)
    return text.getvalue()


def focus(*rows):
    """Each row is (start, cost), and perhaps a dictionary of other columns."""
    filled = [_DEFAULTS | {"ChargePeriodStart": start, "BilledCost": cost} | dict(*more) for start, cost, *more in rows]
    columns = list({column: None for row in filled for column in row})
    return as_csv([columns, *([row.get(column, "") for column in columns] for row in filled)])


class Reconciler:
    """Runs the command on files with the given contents. `notes` has what it last said beside its reply."""

    def __init__(self, folder):
        self.folder, self.notes = folder, ""

    def __call__(self, *contents, **options):
        paths = [self.folder / f"part-{number}.csv" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        printed, notes = io.StringIO(), io.StringIO()
        call_command("reconcile", *map(str, paths), json=True, stdout=printed, stderr=notes, **options)
        self.notes = notes.getvalue()
        return exact(printed.getvalue())


def compared(reply):
    return [(row.get("day", "")[5:], row["model"], row["billedUsd"], row["trackedUsd"]) for row in reply["rows"]]
