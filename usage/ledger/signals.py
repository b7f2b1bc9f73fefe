"""For code outside the product; its own steps are plain calls in `usage.pipeline`.

Both are sent inside the ledger's transaction, while it holds the tenants of the entries.
"""

from django.dispatch import Signal

recording = Signal()
"""`entries` are new or changed calls from a source, about to be written. A receiver may annotate them."""

recorded = Signal()
"""`entries` were written, and runs and rollups include them. `received` also has the duplicates."""
