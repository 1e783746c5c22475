"""The public names."""

from jaxdedicom.core.table import Table

__all__ = ["Table"]
