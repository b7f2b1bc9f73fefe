from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError

from usage.diagnostics.summaries import audiences, send_now, summary_of
from usage.errors import BadInput
from usage.links import site_url
from usage.management.base import LedgerCommand, printable
from usage.models.alerts import ALERT_URLS
from usage.period import CHOICES, Period


class Command(LedgerCommand):
    help = f"Send a summary of the spend now, to the channels that take summaries and to {ALERT_URLS}."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--period", default="lastWeek", help=f"{CHOICES}. The default is lastWeek.")
        parser.add_argument("--dry-run", action="store_true", help="Print it, and send nothing.")

    def handle(self, *args: Any, **options: Any) -> None:
        period, found = Period.parse(options["period"]), audiences()
        if not (found or options["dry_run"]):
            raise BadInput(f"No channel takes summaries, and {ALERT_URLS} is empty. --dry-run prints the summary.")
        results, failures = [], []
        for tenant, destinations in (found or {None: []}).items():
            summary = summary_of(tenant, period)
            names, url = [each.name for each in destinations], site_url(summary.link)
            results.append({"tenant": tenant and tenant.slug, "to": names, "text": summary.text, "link": url})
            if not options["dry_run"]:
                failures += [f"{to.name}: {error}" for to, error in send_now(summary, destinations, period) if error]
        if options["json"]:
            self.print_json({"results": results})
        else:
            self._print(results)
        if failures:
            raise CommandError(printable(f"It has not reached {'; '.join(failures)} The worker will try again."))

    def _print(self, results: list[dict[str, Any]]) -> None:
        for result in results:
            heading = f"{result['tenant'] or 'All tenants'}, for {', '.join(result['to']) or 'no channel'}:"
            for line in (heading, *result["text"].splitlines(), result["link"], ""):
                self.stdout.write(printable(line))
