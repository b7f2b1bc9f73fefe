from django.conf import settings
from django.http import HttpRequest


def demo_label(request: HttpRequest) -> list[str] | None:
    return ["Demo: generated data", "warning"] if settings.DEMO else None
