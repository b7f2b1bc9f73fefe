"""The pages that remove, move or relabel calls: fill in a form, see the preview, apply, and watch the job."""

from functools import partial

from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect

from backfill import jobs
from backfill.admin.rewrite_forms import FORMS, RewriteForm
from backfill.admin.tables import recent_jobs
from backfill.models import Backfill
from backfill.rewrites.base import Rewrite
from backfill.rewrites.kinds import REWRITES
from backfill.tasks import enqueue
from usage.admin.widgets.choices import add_error
from usage.admin.widgets.pages import page
from usage.admin.widgets.previews import has_changed, preview_again, seal
from usage.admin.widgets.reporting import render_report
from usage.errors import BadInput


def rewrite_page(request: HttpRequest, form_class: type[RewriteForm]) -> HttpResponse:
    if "preview" in request.POST and form_class.method == "get":
        return preview_again(request)
    form = _form(request, form_class)
    context = {"form": form, "description": form.kind.description, "may_change": True}
    try:
        if form.is_valid():
            rewrite = form.rewrite()
            summary = rewrite.preview()
            seen = seal(rewrite, summary if rewrite.applies_to_figures else summary.warnings)
            if {"apply", "seen"}.issubset(request.POST) and not has_changed(request, seen):
                return redirect("backfill-job", _start(request, rewrite).pk)
            context |= {"summary": summary, "seen": seen, "subject": rewrite.previewed_subject()}
            context["finality"] = rewrite.finality
    except BadInput as error:
        add_error(form, error)
    context["jobs"] = recent_jobs(*REWRITES)
    return render_report(request, "backfill/preview.html", form.kind.title, context, 400 if form.errors else 200)


def _form(request: HttpRequest, form_class: type[RewriteForm]) -> RewriteForm:
    """A link that gives only some of the required fields prefills the form, and shows no errors."""
    required = {name for name, field in form_class.base_fields.items() if field.required}
    if request.POST or required.issubset(request.GET):
        return form_class(request.POST or request.GET)
    form = form_class()
    form.initial = request.GET.dict()
    return form


def _start(request: HttpRequest, rewrite: Rewrite) -> Backfill:
    backfill = jobs.start_rewrite(rewrite, request.user.get_username())
    enqueue(backfill)
    return backfill


for _form_class in FORMS:
    _kind = _form_class.kind
    page(f"{_kind.page}/", name=_kind.page, permission=_kind.permission)(partial(rewrite_page, form_class=_form_class))
