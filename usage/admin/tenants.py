from django.contrib import admin
from unfold.admin import ModelAdmin

from usage.models import Tenant


@admin.register(Tenant)
class TenantAdmin(ModelAdmin):
    list_display = ["slug", "name"]
    search_fields = ["slug", "name"]
