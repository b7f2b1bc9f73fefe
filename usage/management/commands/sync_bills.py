from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError

from usage.api.jobs import job_reply
from usage.billing.bills.syncing import days_of, new_job, parse_since, run_job
from usage.billing.reconciliation.gap_alerts import alert_on_gaps
from usage.errors import BadInput, shown
from usage.formatting import dollars, grouped
from usage.management.base import LedgerCommand, printable
from usage.models import BillingAccount, Job


class Command(LedgerCommand):
    help = "Fetch what OpenAI and Anthropic billed each billing account, and replace the stored figures."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--since", metavar="DATE", help="The first UTC day. The default is the 1st of last month.")
        parser.add_argument("--account", metavar="NAME", help="Only this account, even if it is paused.")

    def handle(self, *args: Any, **options: Any) -> None:
        since = parse_since(options["since"], "--since") if options["since"] else None
        jobs = []
        for account in _accounts(options["account"]):
            job = new_job(account, "the command line", since)
            run_job(job)
            jobs.append(job)
        if jobs:
            alert_on_gaps(days_of(min(jobs, key=lambda job: job.parameters["from"])))
        if options["json"]:
            self.print_json({"results": list(map(job_reply, jobs))})
        elif jobs:
            self.print_table(["Account", "Job", "Status", "From", "Days", "Billed"], map(_row, jobs), numbers_from=4)
        else:
            self.stdout.write("No billing account is set to sync. Add one in the admin, under Billing accounts.")
        for job in jobs:
            if remark := (job.error if job.status == Job.Status.SKIPPED else job.counts.get("warning")):
                self.stderr.write(printable(f"{job.parameters['account']}: {remark}"), style_func=str)
        failed = [job for job in jobs if job.status == Job.Status.FAILED]
        if failed:
            raise CommandError("\n".join(printable(f"{job.parameters['account']}: {job.error}") for job in failed))


def _accounts(name: str | None) -> list[BillingAccount]:
    if name is None:
        return list(BillingAccount.objects.filter(enabled=True))
    if named := list(BillingAccount.objects.filter(name=printable(name))):
        return named
    raise BadInput(f"There is no billing account {shown(name)}.")


def _row(job: Job) -> list[object]:
    figures = [grouped(job.counts.get("days")), dollars(job.counts.get("billedUsd"))]
    return [job.parameters["account"], job.pk, job.status, job.parameters["from"], *figures]
