"""What each rewrite's page asks for."""

from typing import Any

from django import forms
from django.conf import settings
from django.utils.text import Truncator

from backfill.rewrites.base import Rewrite
from backfill.rewrites.erasure import Erasure
from backfill.rewrites.merge import Merge
from backfill.rewrites.prune import Prune
from backfill.rewrites.removals import DeleteCalls, UndoImport, imports
from backfill.rewrites.time_zone import SetTimeZone, zone_names
from usage import values
from usage.days import local, zone_name
from usage.models import Job, Tenant
from usage.models.calls import Source

_LISTED_IMPORTS = 200


class RewriteForm(forms.Form):
    kind: type[Rewrite]
    method = "get"

    def __init__(self, data: Any = None) -> None:
        super().__init__(data, label_suffix="")

    def rewrite(self) -> Rewrite:
        raise NotImplementedError


def _tenant(label: str = "Tenant", *, required: bool = True) -> forms.Field:
    empty = "Choose a tenant" if required else "All tenants"
    return forms.ModelChoiceField(
        Tenant.objects.all(), to_field_name="slug", label=label, required=required, empty_label=empty
    )


def _day(label: str, *, required: bool = False) -> forms.Field:
    return forms.DateField(label=label, required=required, widget=forms.DateInput({"type": "date"}))


def _describe_import(job: Job) -> str:
    files = Truncator(", ".join(map(str, job.parameters.get("files", ())))).chars(60)
    return f"Job {job.pk}, {local(job.created_at):%Y-%m-%d %H:%M}: {files or job.requested_by}"


class UndoImportForm(RewriteForm):
    kind = UndoImport
    job = forms.IntegerField(label="Import")

    def __init__(self, data: Any = None) -> None:
        super().__init__(data)
        listed = list(imports().exclude(counts__has_key="undoneBy")[:_LISTED_IMPORTS])
        # An older import is reached from its job's page.
        chosen = self.data.get("job", "")
        if chosen.isdecimal() and chosen not in [str(job.pk) for job in listed]:
            listed.extend(imports().filter(pk=int(chosen[:18])))
        choices = [(job.pk, _describe_import(job)) for job in listed]
        self.fields["job"].widget = forms.Select({"class": "ct-long"}, choices or [("", "Nothing has been imported")])

    def rewrite(self) -> Rewrite:
        return UndoImport.of(self.cleaned_data["job"])


class DeleteCallsForm(RewriteForm):
    kind = DeleteCalls
    tenant = _tenant()
    source = forms.ChoiceField(choices=[("", "All sources"), *Source.choices], required=False)

    def __init__(self, data: Any = None) -> None:
        super().__init__(data)
        # `from` is a Python keyword, so the field cannot be a class attribute.
        self.fields["from"] = _day("From")
        self.fields["to"] = _day("To")

    def rewrite(self) -> Rewrite:
        given = self.cleaned_data
        return DeleteCalls.of(given["tenant"].slug, given["source"], str(given["from"] or ""), str(given["to"] or ""))


class MergeForm(RewriteForm):
    kind = Merge
    tenant = _tenant()
    into = forms.CharField(label="Into this tenant, or a new name", max_length=values.MAX_TENANT)

    def rewrite(self) -> Rewrite:
        return Merge.of(self.cleaned_data["tenant"].slug, self.cleaned_data["into"])


class ErasureForm(RewriteForm):
    kind = Erasure
    # With GET, the URL would leave the user's id in logs and in the browser's history.
    method = "post"
    user = forms.CharField(label="User id", max_length=values.MAX_NAME, widget=forms.TextInput({"autocomplete": "off"}))
    tenant = _tenant(required=False)

    def rewrite(self) -> Rewrite:
        tenant = self.cleaned_data["tenant"]
        return Erasure.of(self.cleaned_data["user"], tenant.slug if tenant else "")


class PruneForm(RewriteForm):
    kind = Prune
    before = _day("Remove the calls before", required=True)

    def rewrite(self) -> Rewrite:
        # Only the operator may choose where on the server files are written.
        return Prune.of(self.cleaned_data["before"], settings.ARCHIVE_DIR)


class TimeZoneForm(RewriteForm):
    kind = SetTimeZone

    zone = forms.CharField(label="Time zone")

    def __init__(self, data: Any = None) -> None:
        super().__init__(data)
        self.fields["zone"].widget = forms.Select(choices=[(name, name) for name in zone_names()])
        self.fields["zone"].initial = zone_name()

    def rewrite(self) -> Rewrite:
        return SetTimeZone.of(self.cleaned_data["zone"])


FORMS: list[type[RewriteForm]] = [UndoImportForm, DeleteCallsForm, MergeForm, ErasureForm, PruneForm, TimeZoneForm]
