from django.conf import settings
from django.contrib import auth, messages
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.urls import reverse
from django.utils import timezone
from django.utils.http import url_has_allowed_host_and_scheme
from django.views.decorators.cache import never_cache

from costtracker.oidc import provider
from costtracker.oidc.identities import login_for
from usage.links import link
from usage.models.access import SIGN_IN_LASTS

_NEXT = "oidc_next"


@never_cache
def authenticate(request: HttpRequest) -> HttpResponse:
    if not settings.OIDC.issuer:
        raise Http404
    wanted = request.GET.get("next", "")
    is_ours = wanted.startswith("/") and url_has_allowed_host_and_scheme(wanted, allowed_hosts=None)
    request.session[_NEXT] = wanted if is_ours else None
    try:
        return provider.redirect_to_provider(request, _callback_url(request))
    except provider.SignInError as error:
        return _refused(request, str(error))


@never_cache
def callback(request: HttpRequest) -> HttpResponse:
    if not settings.OIDC.issuer:
        raise Http404
    try:
        user = login_for(provider.checked_claims(request))
    except provider.SignInError as error:
        return _refused(request, str(error))
    if not (user.is_active and user.is_staff):
        return _refused(request, "Your login has been turned off here. Ask an administrator.")
    wanted = request.session.pop(_NEXT, None)
    auth.login(request, user)
    request.session.set_expiry(timezone.now() + SIGN_IN_LASTS)
    return redirect(wanted or reverse("admin:index"))


def _callback_url(request: HttpRequest) -> str:
    if settings.PUBLIC_URL:
        return f"{settings.PUBLIC_URL}/oidc/callback/"
    return request.build_absolute_uri(reverse("oidc-callback"))


def _refused(request: HttpRequest, cause: str) -> HttpResponse:
    messages.error(request, f"Company sign-in failed. {cause}")
    return redirect(link("admin:login", next=request.session.get(_NEXT)))
