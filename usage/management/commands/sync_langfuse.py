from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError
from rich.markup import escape

from usage.api.jobs import job_reply
from usage.formatting import grouped
from usage.management.base import LedgerCommand, printable
from usage.models import Job
from usage.sources.langfuse import jobs
from usage.sources.langfuse.projects import chosen_projects, set_default_tenant
from usage.sources.langfuse.syncing import run_job

_COLUMNS = {
    "pages": "Pages",
    "new": "New",
    "updated": "Updated",
    "duplicates": "Unchanged",
    "tracedTwice": "Traced twice",
    "rejected": "Rejected",
}


class Command(LedgerCommand):
    help = "Copy generations from Langfuse: those since the last sync (at first, 30 days), or those of a range."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--since", metavar="DATE", help="The range's first day, or a time.")
        parser.add_argument("--until", metavar="DATE", help="The range's last day, or a time. The default is now.")
        parser.add_argument("--tenant", help="It gets the calls that name no tenant, in this sync and from then on.")
        parser.add_argument("--project", metavar="NAME", help="Only this project.")

    def handle(self, *args: Any, **options: Any) -> None:
        since, until = options["since"], options["until"]
        period = jobs.parse_range(since, until, ("--since", "--until")) if since or until else None
        projects = chosen_projects(options["project"])
        if options["tenant"] is not None:
            set_default_tenant(projects, options["tenant"])
        job = jobs.new_job(projects, "the command line", period)
        parts = jobs.parts_of(job)
        for part in parts:
            self._run(part)
        job.refresh_from_db()
        if options["json"]:
            self.print_json(job_reply(job))
        elif shown := [part for part in parts if part.status != Job.Status.FAILED or part.counts["pages"]]:
            self.print_table(["Project", "Job", "Status", "From", "To", *_COLUMNS.values()], map(_row, shown), 5)
        if job.status == Job.Status.FAILED:
            raise CommandError(printable(job.error))

    def _run(self, job: Job) -> None:
        name = printable(job.parameters["project"])
        with self.progress() as progress:
            bar = progress.add_task(f"{escape(name)}: waiting", total=None)

            def show(job: Job) -> None:
                description = f"{escape(name)}: {job.counts['new']:,} new"
                progress.update(bar, completed=job.done, total=job.total, description=description)

            run_job(job, on_page=show)
        if job.status == Job.Status.SKIPPED:
            self.stderr.write(f"{name}: skipped. {job.error}")
        for rejection in job.counts.get("rejections", ()):
            self.stderr.write(printable(f"{name}: rejected {rejection['id'] or 'a row'}: {rejection['error']}"))


def _row(job: Job) -> list[object]:
    times = [job.parameters.get(end, "")[:16].replace("T", " ") for end in ("from", "to")]
    return [job.parameters["project"], job.pk, job.status, *times, *(grouped(job.counts[name]) for name in _COLUMNS)]
