"""The objects at their loadings on two dimensions."""

import numpy as np

from jaxdedicom.data.arguments import flag
from jaxdedicom.inference.reports import Bootstrap
from jaxdedicom.plot.canvas import INK, Axes, text
from jaxdedicom.plot.contents import Objects, check, chosen, fit_caption, locate, names
from jaxdedicom.plot.dots import dot_chart
from jaxdedicom.plot.groups import Grouping
from jaxdedicom.plot.points import Scatter, legend_below, name_points, plane
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.parameters import dimension_names


def _chosen_dimensions(fit: Fit, dimensions: Objects) -> list[int]:
    """Return the positions of the one or two dimensions to draw."""
    titles = tuple(dimension_names(fit))
    if dimensions is None:
        return list(range(min(len(titles), 2)))
    places = locate(dimensions, titles, len(titles), "dimensions")
    if len(places) not in (1, 2) or len(set(places)) < len(places):
        raise ValueError(f"dimensions must be one dimension or two different ones, as in (0, 2), not {dimensions!r}.")
    return places


def loading_map(
    fit: Fit,
    dimensions: Objects = None,
    ax: Axes | None = None,
    *,
    objects: Objects = None,
    groups: Grouping = None,
    ellipses: Bootstrap | None = None,
    receivers: bool = False,
) -> Axes:
    """Draw each object at its loadings on two dimensions, or rank the objects along one.

    Objects that lie close together have the same relations to all others. R says what those are.

    Parameters
    ----------
    fit : Fit
        Of any model.
    dimensions : one or two names or positions, optional
        By default the first two. Positions are counted from zero.
    ax, objects, groups, ellipses
        As for `biplot`. The last two need two dimensions.
    receivers : bool
        True draws B of a dual-domain fit.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.plot.loading_map(jd.dedicom([[1.0, 2], [-1, 4]], 2)).get_xlabel()
    'dim1'
    """
    check(fit, "loading_map")
    sides, places = fit.model.loadings, _chosen_dimensions(fit, dimensions)
    points = np.asarray(fit.model.shown_loadings()[sides[-1 if flag(receivers, "receivers") else 0]], float)[:, places]
    titles = [text(dimension_names(fit)[k]) for k in places]
    subject = "Loadings" if len(sides) == 1 else f"Loadings of the {'receivers' if receivers else 'senders'}"
    named = chosen(fit, objects, np.linalg.norm(points, axis=1, keepdims=True))
    if len(places) == 1:
        if groups is not None or ellipses is not None or not len(named):
            raise ValueError("One dimension is drawn as a ranking, which needs objects and has no groups or ellipses.")
        named = named[np.argsort(-points[named, 0], kind="stable")]
        ax = dot_chart(ax, [names(fit)[i] for i in named], points[named, 0])
        some = "" if len(named) == len(points) else f", {len(named)} of {len(points):,} objects"
        fit_caption(ax, fit, subject, some, titles[0])
        return ax
    scatter = Scatter(fit, points, named, groups, ellipses)
    ax = plane(ax, scatter.extent())
    legend_below(ax, scatter.draw(ax, "objects"))
    fit_caption(ax, fit, subject, "", *titles)
    styles = [{"color": scatter.color(i, INK)} for i in named]
    name_points(ax, points[named], [text(names(fit)[i]) for i in named], styles, points)
    return ax
