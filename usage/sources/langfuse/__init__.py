"""Copying generations from Langfuse into the ledger."""
