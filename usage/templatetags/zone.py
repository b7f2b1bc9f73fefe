from django import template

from usage.days import zone_name

register = template.Library()
register.simple_tag(zone_name, name="zone")
