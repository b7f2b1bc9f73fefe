"""Write what all the migrations add up to, for new databases: `python -m tests.released.squash`."""

import os
import re
import subprocess

import django

HEADING = """\
-- What the migrations named below add up to. A new database gets this in their place, and then any later ones.
-- `python -m tests.released.squash` writes this file.

"""
# Django fills these itself, once the migrations have run.
FILLED_LATER = ("auth_*", "django_content_type*", "django_migrations*")
NOT_PORTABLE = re.compile(
    r"^(--|SET |SELECT pg_catalog.set_config|\\).*\n|\bpublic\.| CONSTRAINT \w+(?= NOT NULL)", re.MULTILINE
)


def dump(url, *options):
    """As SQL that fits any schema, and every PostgreSQL from 15 on."""
    from costtracker.db.embedded import packaged_binaries

    command = [packaged_binaries() / "pg_dump", "--no-owner", "--no-privileges", "--column-inserts", *options, url]
    text = NOT_PORTABLE.sub("", subprocess.check_output(command, text=True))
    return re.sub(r"\n{3,}", "\n\n", text).strip() + "\n"


def squashed(installation):
    tables = dump(installation.env["DATABASE_URL"], *(f"--exclude-table-data={name}" for name in FILLED_LATER))
    tables = re.sub(r"^SELECT pg_catalog.setval\('\w+', 1, false\);\n+", "", tables, flags=re.M)
    tables = re.sub(r"(?<=AS IDENTITY) \(\n    SEQUENCE NAME [^;]+;", ";", tables)
    with installation.connect() as database:
        applied = database.execute("SELECT app, name FROM django_migrations ORDER BY app, name").fetchall()
    rows = ",\n".join(f"    ('{app}', '{name}', now())" for app, name in applied)
    return f"{HEADING}{tables}\nINSERT INTO django_migrations (app, name, applied) VALUES\n{rows};\n"


if __name__ == "__main__":
    os.environ["DJANGO_SETTINGS_MODULE"] = "tests.settings"
    django.setup()
    from tests.installation import SQUASHED, Installation, migrated_template

    with Installation(template=migrated_template()) as migrated:
        SQUASHED.write_text(squashed(migrated))
