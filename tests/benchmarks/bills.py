"""Reading a cloud's FOCUS export, gzipped as it is delivered."""

import csv
import gzip
import tempfile
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from random import Random

from tests.benchmarks.harness import Figure, measured_command
from tests.billing.clouds import CASES
from usage.billing.bills.store import readings

START = datetime(2026, 11, 1, tzinfo=UTC)


def write_bill(path, count):
    """A month of hourly rows for 50 accounts, of which a fifth are for LLMs. Returns the sum of those."""
    samples = [row for row in csv.DictReader((CASES / "aws-focus.csv").open()) if row["ChargeCategory"] == "Usage"]
    for_llms = [row for row in samples if "Bedrock" in row["ServiceName"]]
    others = [row for row in samples if row not in for_llms]
    random, total = Random(1), 0
    with gzip.open(path, "wt", newline="", compresslevel=1) as file:
        writer = csv.DictWriter(file, samples[0])
        writer.writeheader()
        for number in range(count):
            is_llm, hour = number % 5 == 0, START + timedelta(hours=random.randrange(720))
            cost = Decimal(random.randrange(10**9)).scaleb(-10)
            total += cost * is_llm
            facts = {"BilledCost": f"{cost:f}", "ContractedCost": f"{cost:f}", "ResourceId": f"resource-{number}"}
            facts["SubAccountId"] = 444455550000 + random.randrange(50)
            facts["ChargePeriodStart"] = f"{hour:%Y-%m-%dT%H:00:00.000Z}"
            facts["ChargePeriodEnd"] = f"{hour + timedelta(hours=1):%Y-%m-%dT%H:00:00.000Z}"
            writer.writerow(random.choice(for_llms if is_llm else others) | facts)
    return total


def run(scale):
    large = int(1_000_000 * scale)
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        for count in (large // 10, large):
            total = write_bill(path := Path(folder) / "focus.csv.gz", count)
            seconds[count], megabytes = measured_command("reconcile", str(path))
            assert [upload.billed_usd for upload in readings()] == [total]
            yield Figure(f"Memory for {count:,} rows", megabytes, "MB", at_most=300)
    yield Figure(f"{large:,} rows", seconds[large], "s", seconds[large // 10], "a tenth of them", at_most=10)
