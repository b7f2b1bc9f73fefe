"""The dashboard, and the pages of tenants, skills, cases, runs and calls."""
