"""A DataFrame that can go into a paper as it is. Importing this module imports pandas."""

from typing import Any

import pandas as pd


class EscapedFrame(pd.DataFrame):
    """A DataFrame whose `to_latex` escapes its names unless told not to, since LaTeX refuses a bare underscore."""

    @property
    def _constructor(self) -> type["EscapedFrame"]:
        return EscapedFrame

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        """Do what the method of pandas does, with `escape=True` by default."""
        return super().to_latex(*arguments, **{"escape": True} | options)
