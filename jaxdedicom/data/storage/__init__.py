"""The ways in which a checked table is held while it is fitted."""
