"""The pages of budgets, alerts, channels and thresholds."""
