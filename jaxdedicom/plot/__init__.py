"""Figures of fits. Each function draws on `ax`, or on a new figure, and returns the axes.

matplotlib loads with the first figure; it comes with ``pip install 'jaxdedicom[plot]'``.
"""

from jaxdedicom.plot.curves import histories, rank_selection, slice_weights, strengths
from jaxdedicom.plot.diagram import relations
from jaxdedicom.plot.dots import coefficients, net_flows
from jaxdedicom.plot.heatmaps import loadings, residuals
from jaxdedicom.plot.maps import loading_map
from jaxdedicom.plot.planes import bimension, biplot

__all__ = [
    "bimension",
    "biplot",
    "coefficients",
    "histories",
    "loading_map",
    "loadings",
    "net_flows",
    "rank_selection",
    "relations",
    "residuals",
    "slice_weights",
    "strengths",
]
