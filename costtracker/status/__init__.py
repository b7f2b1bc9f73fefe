"""Whether all is well, as `costtracker status` and the admin say it."""
