"""The status page, and Django's and django-q2's own pages, registered again in the look of the rest."""

from costtracker.admin import groups, people, status, tasks  # noqa: F401
