"""A first sync of 100,000 generations from the stand-in, beside one of a tenth as many."""

from tests.benchmarks.harness import Figure, installation, measured_command
from tests.langfuse.standin import StandIn, ago
from usage.models import Call

GENERATIONS = 100_000
SPAN_SECONDS = 29 * 24 * 3600


def run(scale):
    many = max(int(GENERATIONS * scale), 100)
    _, small_memory, _ = _first_sync("small", many // 10)
    seconds, memory, requests = _first_sync("large", many)
    yield Figure(f"peak memory, {many:,} generations", memory, "MB", small_memory, "a tenth as many", at_most=1.25)
    yield Figure("generations synced, with start-up and the stand-in's work", many / seconds, "a second")
    yield Figure(f"requests, {many:,} generations", requests, "requests")


def _first_sync(project, count):
    """Returns its seconds, peak memory and requests. At a new host, the project's 30 days are all read."""
    with StandIn() as server:
        for number in range(count):
            server.add(
                f"{number:016x}",
                ago(seconds=60 + SPAN_SECONDS * number / count),
                projectId=project,
                traceId=f"{project}-{number // 3:032x}",
                parentObservationId=f"span-{number}",
                sessionId=f"{project}-{number // 24}",
                traceName=f"skill-{number // 3 % 4}",
                usageDetails={"input": 100 + number % 900, "output": 50, "input_cache_read": 9000},
                costDetails={"total": 0.00125},
            )
        installation().env |= server.env
        seconds, memory = measured_command("sync_langfuse")
    assert Call.objects.filter(external_id__startswith=f"{project}:", cost_basis="priceBook").count() == count
    return seconds, memory, len(server.requests)
