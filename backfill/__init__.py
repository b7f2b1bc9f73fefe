"""Putting history right: importing workflow executions, filling in usage and costs, and repricing."""

# It keeps the old import paths of this package too.
import usage  # noqa: F401
