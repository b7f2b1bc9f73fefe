"""The pages that compare the ledger with providers' bills."""
