"""A limited login's pages with 1,000,000 calls stored, against an administrator's for the same tenants."""

from datetime import timedelta

from django.contrib.auth.models import User
from django.test import Client
from django.utils import timezone

from costtracker.limited_groups import create_group
from tests.benchmarks.harness import (
    LARGEST_TENANT,
    Figure,
    fill_with,
    generated_calls,
    settle,
    timed,
    with_users_and_tags,
)
from tests.benchmarks.reports import logged_in_client
from usage.models import Budget

PAGES = {
    **{name: f"/admin/{name}/" for name in ("explore", "users", "skill", "explain", "anomalies", "unpriced")},
    **{f"{name}s": f"/admin/usage/{name}/" for name in ("call", "run", "case")},
    "dashboard": "/admin/",
    "explore by hour": "/admin/explore/?groupBy=hour&period=7d",
    "calls by cost": "/admin/usage/call/?sort=cost",
    "calls of a skill": "/admin/usage/call/?skill=review",
    "search for a case": "/admin/usage/call/?q=case-1-5",
    "API calls": "/api/calls",
}
GONE_QUIET = ["quiet-0", "quiet-1"]
TEAMS = {
    "the largest tenant": [LARGEST_TENANT],
    "a small tenant": ["tenant-7"],
    "five small tenants": [f"tenant-{number}" for number in range(1, 6)],
    "two large ones that have gone quiet": GONE_QUIET,
}


def run(scale):
    fill_with(_with_quiet_tenants(with_users_and_tags(generated_calls(int(1_000_000 * scale)))))
    Budget.objects.create(period="month", hard_limit=1000)
    settle()
    administrator = logged_in_client()
    for team, slugs in TEAMS.items():
        member = _member_of(team, slugs)
        for name, path in PAGES.items():
            one_by_one = [f"{path}{'&' if '?' in path else '?'}tenant={slug}" for slug in slugs]
            own, theirs = _in_turns((member, [path]), (administrator, one_by_one))
            yield Figure(f"{name}, {team}", own, "ms", theirs, "an administrator's, added up", at_most=1.5)


def _with_quiet_tenants(calls):
    """They have the first 30 days' calls, so a search from the newest back passes over all the others' first."""
    last = (timezone.now() - timedelta(days=60)).isoformat()
    for call in calls:
        if call["calledAt"] < last:
            call["tenant"] = GONE_QUIET[call["tenant"] == LARGEST_TENANT]
        yield call


def _member_of(name, slugs):
    user = User.objects.create(username=name, is_staff=True)
    user.groups.add(create_group(name, slugs, [], False, None)[0].group)
    client = Client(headers={"Host": "localhost"})
    client.force_login(user)
    return client


def _in_turns(*visits):
    """The median milliseconds that each client takes for its paths."""

    def fetch(client, paths):
        assert all(client.get(path).status_code == 200 for path in paths), paths

    rounds = [[timed(lambda visit=visit: fetch(*visit)) for visit in visits] for _ in range(7)]
    return [1000 * sorted(times)[3] for times in zip(*rounds, strict=True)]
