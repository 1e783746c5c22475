"""The mathematics of plain least squares."""
