"""Linqra's workflow executions, as `mongoexport` writes them."""
