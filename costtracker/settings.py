"""Everything an operator can set is an environment variable; docs/configuration.md lists them."""

import os
import re

from costtracker import environment
from costtracker.db.config import database, standby
from costtracker.site import UNFOLD as UNFOLD

DATA_DIR = environment.data_dir()
DEMO = environment.flag("COSTTRACKER_DEMO")
UPDATE_PRICES = environment.flag("COSTTRACKER_UPDATE_PRICES")
PRICES_URL = os.environ.get("COSTTRACKER_PRICES_URL", "").strip() or "https://genai-prices.pydantic.dev/v1/prices"
KEEP_CALLS_DAYS = environment.optional_number("COSTTRACKER_KEEP_CALLS_DAYS")
ARCHIVE_DIR = os.environ.get("COSTTRACKER_ARCHIVE_DIR", "").strip()
_public = environment.public_url()
PUBLIC_URL = _public.geturl()
FORCE_SCRIPT_NAME = _public.path or None
# What links in alerts start with. `serve` sets the second variable to the address that it listens on.
BASE_URL = PUBLIC_URL or os.environ.get("COSTTRACKER_LISTEN_URL", "http://127.0.0.1:8000")

DEBUG = False
SECRET_KEY = environment.secret_key(DATA_DIR)
ENCRYPTION_KEYS = environment.encryption_keys(DATA_DIR)
DATABASES = {"default": database(DATA_DIR, DEMO)}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
ROOT_URLCONF = "costtracker.urls"
TIME_ZONE = "UTC"
USE_TZ = True

ALLOWED_HOSTS = [
    "localhost",
    "127.0.0.1",
    "[::1]",
    *filter(None, [_public.hostname]),
    *os.environ.get("COSTTRACKER_ALLOWED_HOSTS", "").replace(",", " ").split(),
]
TRUSTED_PROXIES = environment.networks("COSTTRACKER_TRUSTED_PROXIES")
CSRF_TRUSTED_ORIGINS = [f"{_public.scheme}://{_public.netloc}"] if PUBLIC_URL else []
# Cookies ignore the port, and the demo often runs beside the real thing.
SESSION_COOKIE_NAME = "costtracker_demo_session" if DEMO else "costtracker_session"
if PUBLIC_URL.startswith("https://"):
    SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https")
    SECURE_SSL_REDIRECT = SESSION_COOKIE_SECURE = CSRF_COOKIE_SECURE = True
    SECURE_SSL_HOST = _public.netloc
    # AddressMiddleware redirects the API itself, since an app beside the server may reach it without TLS.
    SECURE_REDIRECT_EXEMPT = [rf"^{re.escape(f'{_public.path}/'.lstrip('/'))}(api|v1)/"]
    SECURE_HSTS_SECONDS = 365 * 24 * 3600
    SECURE_HSTS_INCLUDE_SUBDOMAINS = SECURE_HSTS_PRELOAD = True

INSTALLED_APPS = [
    # Ours come first, so that their templates win.
    "costtracker",
    "usage",
    "backfill",
    "unfold",
    "unfold.contrib.filters",
    "unfold.contrib.simple_history",
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.postgres",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "django_filters",
    "django_q",
    "drf_spectacular",
    "drf_spectacular_sidecar",
    "rest_framework",
    "simple_history",
]

MIDDLEWARE = [
    "costtracker.middleware.AddressMiddleware",
    "django.middleware.security.SecurityMiddleware",
    "whitenoise.middleware.WhiteNoiseMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
    "simple_history.middleware.HistoryRequestMiddleware",
    "costtracker.middleware.GuardMiddleware",
    "costtracker.middleware.SentFormsMiddleware",
]

if os.environ.get("DATABASE_REPLICA_URL"):
    DATABASES["standby"] = standby(DEMO)
    DATABASE_ROUTERS = ["costtracker.db.standby.Router"]
    MIDDLEWARE.append("costtracker.standby_middleware.StandbyMiddleware")

TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]

AUTHENTICATION_BACKENDS = ["costtracker.permissions.Backend"]
OIDC = environment.oidc()
LOGIN_URL = "admin:login"
LOGIN_REDIRECT_URL = "admin:index"
AUTH_PASSWORD_VALIDATORS = [
    {"NAME": "django.contrib.auth.password_validation.MinimumLengthValidator"},
    {"NAME": "django.contrib.auth.password_validation.CommonPasswordValidator"},
]

# Served from the packages themselves, so that there is no collectstatic step.
STATIC_URL = f"{_public.path}/static/"
WHITENOISE_USE_FINDERS = True
WHITENOISE_MAX_AGE = 3600
# Confirming an action on a whole list sends a field for each of its rows.
DATA_UPLOAD_MAX_NUMBER_FIELDS = 10_000

FORMAT_MODULE_PATH = "costtracker.formats"

REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": [
        "usage.api.access.KeyAuthentication",
        "rest_framework.authentication.SessionAuthentication",
    ],
    "DEFAULT_PERMISSION_CLASSES": ["usage.api.access.HasScope"],
    "DEFAULT_PARSER_CLASSES": ["usage.api.wire.JSONParser"],
    "DEFAULT_RENDERER_CLASSES": ["usage.api.wire.JSONRenderer"],
    "DEFAULT_CONTENT_NEGOTIATION_CLASS": "usage.api.wire.AlwaysJSON",
    "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
    "DEFAULT_METADATA_CLASS": None,
    "EXCEPTION_HANDLER": "usage.api.errors.handle",
    "COERCE_DECIMAL_TO_STRING": False,
    "URL_FORMAT_OVERRIDE": None,
}

SPECTACULAR_SETTINGS = {
    "TITLE": "costtracker",
    "DESCRIPTION": "What your LLM calls cost. Money is written exactly, and days follow the installation's time zone.",
    "VERSION": "1",
    "SERVERS": [{"url": _public.path}] if _public.path else [],
    "OAS_VERSION": "3.1.0",
    "SERVE_INCLUDE_SCHEMA": False,
    "SERVE_AUTHENTICATION": [],
    "SWAGGER_UI_DIST": "SIDECAR",
    "SWAGGER_UI_FAVICON_HREF": "SIDECAR",
    "SWAGGER_UI_SETTINGS": {"deepLinking": True, "validatorUrl": None},
    "POSTPROCESSING_HOOKS": ["usage.api.schema.add_error_replies"],
}

Q_CLUSTER = {
    "name": "costtracker",
    "label": "Background tasks",
    "orm": "default",
    "workers": environment.whole_number("COSTTRACKER_WORKERS", 2),
    "queue_limit": 2,
    "poll": 1,
    # A task is offered again `retry` seconds after it was claimed, so that must be well above the time it may take.
    "timeout": 300,
    "retry": 900,
    "max_attempts": 3,
    "ack_failures": True,
    "catch_up": False,
    "log_level": "WARNING",
}

LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "formatters": {"plain": {"format": "{asctime} {levelname} {name}: {message}", "style": "{"}},
    "filters": {"keys": {"()": "costtracker.logs.HideKeys"}},
    "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "plain", "filters": ["keys"]}},
    "root": {"handlers": ["stderr"], "level": "WARNING"},
    "loggers": {"django": {"handlers": [], "level": "ERROR"}},
}
