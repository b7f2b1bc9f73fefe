from backfill.admin import job_page, operation_pages  # noqa: F401
