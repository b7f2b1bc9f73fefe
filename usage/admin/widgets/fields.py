"""The form fields that several sections have."""

from collections.abc import Callable
from typing import Any

from django import forms
from django.utils.text import capfirst
from unfold.widgets import UnfoldAdminTextInputWidget

from usage import values
from usage.errors import BadInput
from usage.files.options import COMMA, DAY_FIRST, MONTH_FIRST, POINT

FROM_THE_FILE = ("", "As the file shows")


def invalid(error: BadInput) -> forms.ValidationError:
    return forms.ValidationError(f"{capfirst(error.reason).removesuffix('.')}.")


class CheckedField(forms.CharField):
    """A field that is checked by the same function as the same value in the API and in files."""

    def __init__(self, check: Callable[[object], Any], *, required: bool = False, **options: Any) -> None:
        super().__init__(required=required, **options)
        self.check = check

    def clean(self, value: Any) -> Any:
        text = super().clean(value)
        try:
            return self.check(text) if text else None
        except BadInput as error:
            raise invalid(error) from None


class AdminField(CheckedField):
    """For a ModelAdmin's form, in which the theme styles only its own widgets."""

    widget = UnfoldAdminTextInputWidget


class ReadingForm(forms.Form):
    """How to read an uploaded file. The names are those that `ReadOptions.of_command` takes."""

    date_order = forms.ChoiceField(
        choices=[FROM_THE_FILE, (DAY_FIRST, "Day first"), (MONTH_FIRST, "Month first")], required=False
    )
    decimal = forms.ChoiceField(
        label="Decimal mark", choices=[FROM_THE_FILE, (POINT, "Point"), (COMMA, "Comma")], required=False
    )
    encoding = forms.CharField(max_length=40, required=False)
    sheet = forms.CharField(max_length=values.MAX_NAME, required=False)
