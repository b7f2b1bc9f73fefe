import io
import json
from decimal import Decimal
from pathlib import Path

from django.core.management import CommandError, call_command
from django.db import connection

from usage.models import Call

SAMPLES = Path(__file__).parent / "exports"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text(), parse_float=Decimal)
SECRET = "SECRET-PROMPT"


def imported(*arguments):
    """The command's reply, with its failure, if it had one, as `failure`."""
    out = io.StringIO()
    try:
        call_command("import_usage", *map(str, arguments), "--json", stdout=out, stderr=io.StringIO())
    except CommandError as error:
        return json.loads(out.getvalue() or "{}", parse_float=Decimal) | {"failure": str(error)}
    return json.loads(out.getvalue(), parse_float=Decimal)


def changes(reply):
    assert "failure" not in reply, reply
    return reply["accepted"], reply["updated"]


def sample_lines(name):
    return [json.loads(line) for line in (SAMPLES / name).read_text().splitlines()]


def write(path, content):
    """Text as it is, or records as JSON Lines."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else "".join(json.dumps(each) + "\n" for each in content))
    return path


def totals(calls=None):
    """Of the successful calls, under the names in expected.json."""
    calls = list((Call.objects if calls is None else calls).filter(status="ok"))
    fields = {
        "inputTokens": "input_tokens",
        "outputTokens": "output_tokens",
        "cacheReadTokens": "cache_read_tokens",
        "cacheWriteTokens": "cache_write_tokens",
        "cacheWrite1hTokens": "cache_write_1h_tokens",
    }
    found = {name: sum(getattr(call, field) for call in calls) for name, field in fields.items()}
    stated = [call.cost_usd if call.cost_basis == "provider" else call.reported_cost_usd for call in calls]
    return found | {"calls": len(calls), "statedCostUsd": sum(filter(None, stated))}


def assert_totals(name, calls=None):
    found = totals(calls)
    expected = {key: value for key, value in EXPECTED[name].items() if key in found}
    assert {key: found[key] for key in expected} == expected


def tables_holding(text):
    with connection.cursor() as cursor:
        tables = connection.introspection.table_names(cursor)
        searches = [f"SELECT '{table}' FROM {table} t WHERE strpos(t::text, %(text)s) > 0" for table in tables]
        cursor.execute(" UNION ".join(searches), {"text": text})
        return [row[0] for row in cursor.fetchall()]
