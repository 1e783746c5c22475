"""Checks that a fit or an update step is right."""
