"""What ``fit`` found, as the tables, figures and page that ``--out`` writes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdedicom as jd
from jaxdedicom.analysis.poles import has_two_poles
from jaxdedicom.analysis.residuals import Comparison
from jaxdedicom.cli.report import reworded_summary
from jaxdedicom.cli.wording import with_flags
from jaxdedicom.core.predictors import COLUMNS, ROWS
from jaxdedicom.data.table import Table
from jaxdedicom.inference.reports import Bootstrap, Intervals, intervals_html
from jaxdedicom.plot.points import LEAST_REPLICATES
from jaxdedicom.report.frames import cell_grids, largest_residuals, object_grid
from jaxdedicom.report.net_flows import score_grid
from jaxdedicom.report.page import page, verbatim
from jaxdedicom.results.fit import Fit
from jaxdedicom.results.grid import Grid, grid_of, paragraphs
from jaxdedicom.results.parameters import parameter_grids, per_object
from jaxdedicom.results.summary import headline, parameters_html
from jaxdedicom.verify.cross import CrossCheck

_MOST_CELLS = 500**2
"""A larger table gets only its largest residuals."""
_ROWS = 100
_LARGEST_ON_PAGE = 20
_CAPTIONS = {
    "loadings": "How much each object belongs to each dimension.",
    "relations": "What each dimension sends to each other one.",
    "biplot": "Much flows from a sender to a receiver that lies far out in the same direction.",
    "bimension": "The triangle of two objects and the origin has an area in proportion to their asymmetry.",
}
_POLAR_CAPTIONS = _CAPTIONS | {
    "loadings": "Each dimension has two opposite poles, blue (+) and red (−). Objects at the same pole are alike.",
    "relations": "A positive relation raises the cells between like poles, and lowers those between (+) and (−).",
}
_BEYOND = " This is only what remains beside the effects and any covariates."


class Figure(NamedTuple):
    """A plot to try. Whether a fit has an `optional` one depends on its values, so a refusal is no fault."""

    name: str
    draw: Callable[[], Any]
    caption: str
    optional: bool = False


@dataclass
class Results:
    """A fit with all that belongs to it."""

    fit: Fit
    table: Table
    weights: Table | None
    notes: list[str]
    check: CrossCheck | None = None
    intervals: Bootstrap | Intervals | None = None

    @cached_property
    def _comparison(self) -> Comparison:
        return Comparison(jax.device_get(self.fit), self.table, self.weights)

    @cached_property
    def _objects(self) -> Grid:
        return object_grid(self._comparison)

    @cached_property
    def _largest(self) -> Grid:
        return largest_residuals(self._comparison)

    def parameter_files(self) -> dict[str, Grid]:
        """Return the CSV files that need only the fit, by name."""
        model = self.fit.model
        grids = parameter_grids(jax.device_get(self.fit))
        names = {"A": "loadings", "R": "relations", model.slice_weights: "slice_weights", "strengths": "strengths"}
        names |= dict.fromkeys(model.loadings[1:], "receiver_loadings") | {"coefficients": "coefficients"}
        files = {f"{names[name]}.csv": grid for name, grid in grids.items() if name in names}
        if each := per_object(self.fit):
            files["objects.csv"] = Grid.of_columns({"object": self.fit.labels or range(len(self.fit.A))}, each)
        if self._has_scores():
            files["net_flows.csv"] = score_grid(self._with_scores())
        return files if self.intervals is None else files | {"intervals.csv": grid_of(self.intervals)}

    def cell_files(self) -> dict[str, Grid]:
        """Return the CSV files that compare the fit with the table, by name."""
        cells = cell_grids(self._comparison.fit, self._comparison, _MOST_CELLS) or {"residuals": self._largest}
        return {f"{name}.csv": grid for name, grid in ({"object_fit": self._objects} | cells).items()}

    def _has_scores(self) -> bool:
        return bool(self.fit.effects.keys() & {ROWS, COLUMNS})

    def _with_scores(self) -> Fit | Intervals:
        """Return the report that has intervals for the scores, or else the fit."""
        return self.intervals if isinstance(self.intervals, Intervals) else self.fit

    def _ellipses(self) -> Bootstrap | None:
        """Return the bootstrap, if it has enough replicates to draw ellipses from."""
        report = self.intervals
        if isinstance(report, Bootstrap) and len(report.replicates.get("A", ())) >= LEAST_REPLICATES:
            return report
        return None

    def _figures_of_the_baseline(self) -> Iterator[Figure]:
        if self.fit.coefficients:
            draw = partial(jd.plot.coefficients, self.intervals or self.fit)
            yield Figure(
                "coefficients",
                draw,
                "What one unit of each covariate adds to a cell's linear predictor.",
                bool(self.fit.levels),
            )
        if self._has_scores():
            caption = "By the effects, an object sends more to those below it than it receives from them."
            yield Figure("net_flows", partial(jd.plot.net_flows, self._with_scores()), caption)

    def _figures_of_the_dimensions(self) -> Iterator[Figure]:
        fit, plot = self.fit, jd.plot
        captions = _POLAR_CAPTIONS if has_two_poles(fit, np.asarray(fit.A, float)).any() else _CAPTIONS
        beyond = _BEYOND if self._has_scores() or fit.coefficients else ""
        ellipses = self._ellipses()
        yield Figure("loadings", partial(plot.loadings, fit), captions["loadings"])
        if fit.A.shape[1] > 1:
            caption = "Objects that lie close together relate alike to the others, on these two dimensions."
            yield Figure("loading_map", partial(plot.loading_map, fit, ellipses=ellipses), caption + beyond)
        yield Figure("relations", partial(plot.relations, fit), captions["relations"] + beyond)
        if fit.model.slice_weights:
            yield Figure("slice_weights", partial(plot.slice_weights, fit), "Each dimension's weight by slice.")
        if fit.model.slice_strengths in fit.model.estimated():
            draw = partial(plot.strengths, self.intervals or fit)
            yield Figure("strengths", draw, "How strong the shared relations are in each slice.")
        for plane in range(fit.A.shape[1] // 2):
            for name in ("biplot", "bimension"):
                draw = partial(getattr(plot, name), fit, plane, ellipses=ellipses)
                yield Figure(f"{name}{plane + 1}", draw, captions[name] + beyond, True)

    def figures(self) -> Iterator[Figure]:
        """List each plot that the model may have."""
        yield from self._figures_of_the_baseline()
        if self.fit.A.size:
            yield from self._figures_of_the_dimensions()
        caption = "Blue where the table exceeds the fit, and grey where a cell was left out."
        yield Figure("residuals", partial(jd.plot.residuals, self.fit, self.table), caption)
        caption = "The objective at each iteration of the best start."
        yield Figure("history", partial(jd.plot.histories, self.fit), caption)

    def page(self, source: str, call: str, warnings: list[str], pictures: list[str]) -> str:
        """Return report.html."""
        fit = jax.device_get(self.fit)
        verdict = [] if self.check is None or self.check.passed else [str(self.check).splitlines()[0]]
        largest = replace(
            self._largest,
            index={k: x[:_LARGEST_ON_PAGE] for k, x in self._largest.index.items()},
            values=self._largest.values[:_LARGEST_ON_PAGE],
        )
        unchecked = paragraphs(
            ["The fit was not checked against an independent gradient fit. --cross-check does that."]
        )
        versions = f"jaxdedicom {jd.__version__}, JAX {jax.__version__}, NumPy {np.__version__}"
        sections = {
            "Summary": paragraphs(reworded_summary("\n".join(headline(fit)), fit).splitlines()),
            "Check": unchecked if self.check is None else verbatim(with_flags(str(self.check))),
            "Figures": "".join(pictures),
            "Parameters": parameters_html(fit, most=_ROWS),
            "Intervals": "" if self.intervals is None else intervals_html(self.intervals, most=_ROWS),
            "Objects": self._objects.html("The fit of each object's row and column", _ROWS),
            "Largest residuals": largest.html("The cells that add most to the loss"),
            "The call": verbatim(call) + paragraphs([*self.notes, versions]),
        }
        return page(f"{fit.fitter} of {Path(source).name}, rank {fit.A.shape[1]}", [*warnings, *verdict], sections)
