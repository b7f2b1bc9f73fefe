"""`import_usage` of calls that each have a user and 3 tags, against a bare COPY."""

from tests.benchmarks.harness import Figure, generated_calls, with_users_and_tags
from tests.benchmarks.ingest import import_and_copy


def run(scale):
    calls = int(500_000 * scale)
    seconds, _, copy_seconds = import_and_copy(with_users_and_tags(generated_calls(calls)), calls)
    yield Figure(f"import of {calls:,} calls with users and tags", seconds, "s", copy_seconds, "bare COPY", at_most=5)
