import logging
import os

from django.core.wsgi import get_wsgi_application
from django.urls import get_resolver

from costtracker import startup
from costtracker.logs import HideKeys

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "costtracker.settings")
logging.getLogger("gunicorn.error").addFilter(HideKeys())
startup.pause_collection()
application = get_wsgi_application()
# This imports the views, once, before gunicorn forks its processes.
get_resolver().url_patterns  # noqa: B018
startup.resume_collection()
