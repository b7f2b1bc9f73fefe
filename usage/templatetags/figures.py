from django import template

from usage import formatting

register = template.Library()

for function in (formatting.dollars, formatting.exact_dollars, formatting.grouped, formatting.percent):
    register.filter(function)
