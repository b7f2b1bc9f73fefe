"""Calls from OpenTelemetry. A request is decoded into records, a dialect reads each, and `receiving` stores them."""
