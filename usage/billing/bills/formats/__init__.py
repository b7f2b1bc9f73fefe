"""The layouts that `reconcile` reads. To add one, write a subclass of `base.Format`, and list it here."""

from usage.billing.bills.formats.anthropic_console import AnthropicConsole
from usage.billing.bills.formats.aws_console import AwsConsole
from usage.billing.bills.formats.azure_console import AzureConsole
from usage.billing.bills.formats.base import Format, Headings
from usage.billing.bills.formats.focus import Focus
from usage.billing.bills.formats.google_cost_table import GoogleCostTable
from usage.billing.bills.formats.google_reports import GoogleReports
from usage.billing.bills.formats.openai_console import OpenAIConsole
from usage.billing.bills.formats.own_focus import OwnFocus
from usage.billing.bills.formats.table import PlainTable
from usage.errors import BadInput
from usage.files import InputFile

FORMATS: tuple[type[Format], ...] = (
    *(AnthropicConsole, OpenAIConsole, OwnFocus, Focus),
    *(GoogleCostTable, GoogleReports, AzureConsole, PlainTable, AwsConsole),
)
NO_ROWS = "The file has no rows, so it does not show which days it covers."


def format_of(file: InputFile) -> tuple[type[Format], Headings]:
    is_empty = True
    for sample in file.samples():
        is_empty, headings = False, Headings(list(sample))
        for each in FORMATS:
            if each.recognises(headings):
                return each, headings
    if is_empty:
        raise BadInput(NO_ROWS)
    raise BadInput(
        "The file is not a console's cost export (Anthropic, OpenAI, AWS, Azure or Google), nor FOCUS, "
        "nor a table with the columns day, provider, model and costUsd."
    )
