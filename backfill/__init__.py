"""Putting history right: importing workflow executions, filling in usage and costs, and repricing."""
