"""The whole database in one file, which any PostgreSQL that we support and any later release can restore.

A backup is a zip file: `manifest.json`, and each table in COPY's text format. It is not pg_dump's output, because a
dump of the embedded PostgreSQL does not load into an older server.
"""
