from django.contrib import admin
from django.urls import include, path, re_path
from django.views.generic import RedirectView
from drf_spectacular.views import SpectacularAPIView, SpectacularSwaggerView

from costtracker import views
from costtracker.metrics import MetricsView
from costtracker.oidc import views as sign_in
from usage.admin.widgets import pages
from usage.api.otlp import GrpcView
from usage.api.schema import SchemaNegotiation
from usage.customers import customer_page

# A command starts without the pages: see startup.py.
admin.autodiscover()

urlpatterns = [
    # First, since live traffic would otherwise be tried against every other address.
    path("api/", include("usage.api.urls")),
    path("", RedirectView.as_view(pattern_name="admin:index")),
    path("admin/", include(pages.urlpatterns)),
    path("admin/", admin.site.urls),
    path("oidc/authenticate/", sign_in.authenticate, name="oidc-authenticate"),
    path("oidc/callback/", sign_in.callback, name="oidc-callback"),
    re_path(r"^customer/(?P<secret>[^/]+)/?$", customer_page, name="customer"),
    path("healthz", views.healthz),
    path("metrics", MetricsView.as_view()),
    path("api/schema", SpectacularAPIView.as_view(content_negotiation_class=SchemaNegotiation), name="schema"),
    path("api/docs", SpectacularSwaggerView.as_view(url_name="schema"), name="docs"),
    path("api/", include("backfill.urls")),
    path("v1/", include("usage.api.otlp")),
    re_path(r"^opentelemetry\.proto\.collector\.[\w.]+/Export$", GrpcView.as_view()),
]

handler400 = views.bad_request
handler403 = views.forbidden
handler404 = views.not_found
