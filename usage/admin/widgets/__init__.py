"""What the sections of the admin are built from: pages, tables, charts and the choice of tenant and period."""
