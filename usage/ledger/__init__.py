"""The only code that writes calls, and with them their runs, cases and daily totals."""
