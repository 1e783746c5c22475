"""Products with a table, and small dense kernels."""
