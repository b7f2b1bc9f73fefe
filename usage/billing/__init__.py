"""Providers' cost exports, and how they compare with the ledger."""
