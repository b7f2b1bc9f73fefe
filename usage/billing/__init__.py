"""Providers' bills, how they compare with the ledger, and the statements that charge each tenant its share."""
