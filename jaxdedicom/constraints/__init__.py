"""Constraints on the loadings."""
