"""A finished fit, and how it is summarised, warned about and laid out."""
