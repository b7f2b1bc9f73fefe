"""Cost exports in the consoles' layouts."""

import io
from datetime import UTC, datetime, timedelta

from usage.billing.bills.store import store_export
from usage.compat.retired import read_export
from usage.files import open_file

_ANTHROPIC = (
    "usage_date_utc,model,workspace,api_key,usage_type,context_window,token_type,cost_usd,list_price_usd,cost_type\n"
)
_OPENAI = (
    "start_time,end_time,start_time_iso,end_time_iso,amount_value,amount_currency,quantity,line_item,organization_id\n"
)


def anthropic(*lines):
    """Each line is (day of November 2026, model, cost), and perhaps a workspace and a cost type."""

    def line(day, model, cost, workspace="Default", kind="token"):
        return f"2026-11-{day:02},{model},{workspace},key,message,≤ 200k,output,{cost},99.99,{kind}\n"

    return _ANTHROPIC + "".join(line(*each) for each in lines)


def openai(*lines):
    """Each line is (day, line item, amount), and perhaps an organisation; or only the day, if it was idle."""

    def line(day, item="", amount="", organisation="org-a"):
        start = datetime(2026, 11, day, tzinfo=UTC)
        end = start + timedelta(days=1)
        times = f"{start.timestamp():.0f},{end.timestamp():.0f},{start.isoformat()},{end.isoformat()[:19]}"
        return f'{times},{amount},usd,11512.0,"{item}",{organisation}\n' if amount else f"{times},,,,,\n"

    return _OPENAI + "".join(line(*each) for each in lines)


def upload(data, account=""):
    with open_file(io.BytesIO(data.encode() if isinstance(data, str) else data)) as file:
        return store_export(read_export(file, account), "cost.csv")
