from django import template

from usage import formatting

register = template.Library()

for name in ("dollars", "signed_dollars", "exact_dollars", "exact_money", "exact_percent", "grouped", "percent"):
    register.filter(name, getattr(formatting, name))
