"""Cells, numbers and layouts, as the readers share them."""
