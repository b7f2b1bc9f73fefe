"""The operations that remove calls, move them or relabel them. They share the backfills' batches, workers and jobs."""
