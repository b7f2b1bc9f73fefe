"""A record of what live sources sent that we rejected or could not read. Few exporters show anybody our replies."""

import logging
import re
from collections import Counter
from collections.abc import Iterable
from datetime import date, timedelta

from django.db import Error, connection, transaction
from django.utils import timezone

from usage.models import IntakeProblem

logger = logging.getLogger(__name__)

Effect = IntakeProblem.Effect

KEPT_DAYS = 7
MOST_A_DAY = 50
"""For each source. Further kinds are counted together, so no sender can make the table large."""
OTHER_KINDS = "Other problems, of too many kinds to list."
_MAX_MESSAGE = 300
# A quoted value may be part of a prompt, or a person's id.
_QUOTED = re.compile(r"""(?<!\w)('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""")


def note_problems(source: str, key_name: str, effect: str, messages: Iterable[str]) -> None:
    """Call it once the request's calls are committed. It never raises, since the sender would send those again."""
    times = Counter(map(_without_values, messages))
    if not times:
        return
    try:
        with transaction.atomic():
            _add(source, key_name, effect, times)
    except Error as error:
        logger.warning("A problem with what %s sent was not recorded: %s", source, error)


def _without_values(message: str) -> str:
    return _QUOTED.sub("'…'", message)[:_MAX_MESSAGE].replace("\0", "").encode(errors="replace").decode()


def _add(source: str, key_name: str, effect: str, times: Counter[str]) -> None:
    now = timezone.now()
    known = set(IntakeProblem.objects.filter(day=now.date(), source=source).values_list("message", flat=True))
    listed: Counter[str] = Counter()
    for message, count in times.items():
        if len(known) < MOST_A_DAY:
            known.add(message)
        listed[message if message in known else OTHER_KINDS] += count
    with connection.cursor() as cursor:
        cursor.executemany(
            """
            INSERT INTO usage_intakeproblem AS problem (day, source, key_name, effect, message, times, last_at)
            VALUES (%s, %s, %s, %s, %s, %s, %s)
            ON CONFLICT (day, source, key_name, effect, message)
            DO UPDATE SET times = problem.times + excluded.times, last_at = excluded.last_at
            """,
            [(now.date(), source, key_name, effect, message, listed[message], now) for message in sorted(listed)],
        )


def first_day_of_problems() -> date:
    return timezone.now().date() - timedelta(days=KEPT_DAYS - 1)


def forget_old_problems() -> int:
    """The scheduled task. Returns how many it removed."""
    return IntakeProblem.objects.filter(day__lt=first_day_of_problems()).delete()[0]
