"""The list of jobs. The pages that start one are in `backfill.admin`."""
