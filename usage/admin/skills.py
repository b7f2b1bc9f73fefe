from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect

from usage.admin.links import link
from usage.admin.pages import page


@page("skill/", name="skill", permission="usage.view_call")
def skill_page(request: HttpRequest) -> HttpResponse:
    return redirect(link("admin:usage_run_changelist", **request.GET.dict()))
