"""A fit as readable text, and as HTML."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdedicom.core.description import OBJECTS, SLICES
from jaxdedicom.core.model import Model
from jaxdedicom.core.predictors import CONSTANT, EFFECTS, RANDOM
from jaxdedicom.core.status import Status
from jaxdedicom.data.types import Label
from jaxdedicom.results.grid import Grid, paragraphs, printable
from jaxdedicom.results.notices import overdispersion_notice, spare_notice
from jaxdedicom.results.parameters import axis_names, parameter_grids, per_object
from jaxdedicom.results.types import FitLike

_SLICES_SHOWN = 4
_LEVELS_SHOWN = 12


def _matrix_text(values: np.ndarray, rows: Sequence[Label], columns: Sequence[Label]) -> str:
    """Return a labelled matrix as text."""
    return Grid({"row": rows}, columns, np.asarray(values, float)).text()


def _on_one_line(name: str, values: ArrayLike, form: str) -> str:
    """Return a few numbers after their name."""
    return f"{name}: " + "  ".join(format(value, form) for value in np.ravel(values))


def _batch(fit: Any) -> list[str]:
    counts = Counter(Status(code).name for code in np.asarray(fit.status).ravel())
    explained = np.asarray(fit.explained)
    explained = explained[np.isfinite(explained)]
    lines = [f"{fit.fitter}: a batch of shape {np.shape(fit.loss)}, {fit.A.shape[-2]} objects, rank {fit.A.shape[-1]}"]
    if explained.size:
        lines.append(f"explained {explained.min():.2%} to {explained.max():.2%}, median {np.median(explained):.2%}")
    return [*lines, ", ".join(f"{count} {name}" for name, count in counts.most_common())]


def by_slice(fit: FitLike, title: str, stack: np.ndarray, as_text: Callable[[np.ndarray], str]) -> list[str]:
    """Lay out the first few slices of a parameter."""
    names = axis_names(fit, SLICES, len(stack))
    lines = []
    for k, matrix in enumerate(stack[:_SLICES_SHOWN]):
        lines += ["", f"{title} in slice {printable(names[k])}", as_text(matrix)]
    if len(stack) > _SLICES_SHOWN:
        lines.append(f"  ... and {len(stack) - _SLICES_SHOWN} more slices")
    return lines


def _factor(name: Label, levels: Sequence[Label], coefficients: np.ndarray) -> str:
    """Give the coefficients of a factor's levels, or only count them if they are many."""
    if len(levels) <= _LEVELS_SHOWN:
        each = (f"{printable(level)} {x:z.4g}" for level, x in zip(levels, coefficients, strict=True))
        return f"factor {printable(name)}: {'; '.join(each)}"
    kinds = {"dropped or unobserved": np.isnan(coefficients).sum(), "infinite": np.isinf(coefficients).sum()}
    counts = [f"{len(levels):,} levels", *(f"{count:,} {kind}" for kind, count in kinds.items() if count)]
    return f"factor {printable(name)}: {', '.join(counts)}"


def _likelihood(fit: Any) -> list[str]:
    """Describe a fit under a loss or with effects or covariates."""
    loss = fit.baseline.loss
    effects = next(name for name, kinds in EFFECTS.items() if set(kinds) == fit.effects.keys())
    df = f"{fit.df:,.0f}"
    if fit.variances:
        effects, df = RANDOM, f"{fit.df:,.1f} effective"
    criteria = f", AIC {fit.aic:.8g}, BIC {fit.bic:.8g}" if np.isfinite(fit.log_likelihood) else ""
    lines = [f"loss {loss.name}, effects {effects}: {df} degrees of freedom{criteria}"]
    if fit.df > 0:
        lines.append(f"dispersion {fit.dispersion:.4g}")
        # Single ties have no variance but the one that their mean implies.
        if loss.unit_dispersion and not fit.loss_parameters and np.isinf(loss.bounds[1]):
            lines[-1] += overdispersion_notice(float(fit.dispersion), float(fit.df))
    named = {f"coefficient of {printable(name)}": x for name, x in fit.coefficients.items() if not np.ndim(x)}
    named |= {kind: x for kind, x in fit.effects.items() if kind == CONSTANT} | fit.loss_parameters
    named |= {f"variance of the {kind[:-1]} effects": x for kind, x in fit.variances.items()}
    lines += [_on_one_line(name, x, "z.6g") for name, x in named.items()]
    return lines + [_factor(name, levels, fit.coefficients[name]) for name, levels in fit.levels.items()]


def _title(model: Model, name: str) -> str:
    return f"{name} ({model.titles[name]})" if name in model.titles else name


def _parameter(fit: FitLike, name: str, x: np.ndarray) -> list[str]:
    """Lay out one parameter, unless it is empty or has one number for each object, as those share a table."""
    axes, title = fit.model.axes[name], _title(fit.model, name)
    if name == fit.model.slice_strengths:
        return ["", title, _matrix_text(x[:, None], axis_names(fit, SLICES, len(x)), ["strength"])]
    if x.ndim < 2:
        return ["", _on_one_line(name, x, "z.4g")] if x.size and axes != (OBJECTS,) else []
    rows = axis_names(fit, axes[-2], x.shape[-2])
    columns = axis_names(fit, axes[-1], x.shape[-1])
    as_text = partial(_matrix_text, rows=rows, columns=columns)
    return by_slice(fit, title, x, as_text) if x.ndim == 3 else ["", title, as_text(x)]


def _parameters(fit: FitLike) -> list[str]:
    lines = []
    if fit.A.size:
        for name, x in fit.model.reported().items():
            lines += _parameter(fit, name, np.asarray(x))
    for name, x in fit.details.items():
        if not np.ndim(x):
            lines += ["", f"{name}: {np.asarray(x):.4g}"]
    if columns := per_object(fit):
        values = np.stack(list(columns.values()), 1)
        lines += ["", _matrix_text(values, axis_names(fit, OBJECTS, len(fit.A)), list(columns))]
    return lines


def _shares(fit: Any) -> list[str]:
    """Say how much is explained of the parts that are harder to fit than a table's level."""
    parts = ("the centered table", "the symmetric part", "the skew part")
    shares = zip(fit.shares or (), parts, strict=False)
    clauses = [f"{float(share):z.1%} of {part}" for share, part in shares if np.isfinite(share)]
    return [f"that is {', '.join(clauses)}"] if clauses else []


def headline(fit: Any) -> list[str]:
    """Return the lines on how well one fit, or a batch, fits and how it ended."""
    if np.ndim(fit.loss):
        return _batch(fit)
    status = Status(int(fit.status))
    reached = np.asarray(fit.starts.objective)
    measure = "loss" if fit.baseline is None or fit.baseline.loss.scalable else "deviance"
    lines = [
        f"{fit.fitter}: {fit.A.shape[0]:,} objects, rank {fit.A.shape[1]}, method {fit.method}",
        f"explained {float(fit.explained):.2%}, {measure} {float(fit.loss):.6g}",
        *_shares(fit),
        f"{status.name} after {int(fit.n_iter)} iterations (stationarity {float(fit.stationarity):.1e})",
    ]
    if status == Status.INVALID_INPUT:
        return [lines[0], status.name, status.message]
    if len(reached) > 1:
        first = float(np.asarray(fit.history)[0])
        slack = np.finfo(reached.dtype).eps ** 0.5 * max(first, np.nanmax(reached))
        lines[-1] += f"; {(reached <= np.nanmin(reached) + slack).sum()} of {len(reached)} starts reached this fit"
        lines[-1] += " (not all are independent)"
    if status != Status.CONVERGED:
        lines.append(fit.message)
    elif notice := spare_notice(fit.model):
        lines.append(notice)
    return lines + ([] if fit.baseline is None else _likelihood(fit))


def _has_parameters(fit: Any) -> bool:
    return not np.ndim(fit.loss) and int(fit.status) != Status.INVALID_INPUT


def summary(fit: Any) -> str:
    """Return the labelled summary of a fit or of a batch of fits."""
    return "\n".join(headline(fit) + (_parameters(fit) if _has_parameters(fit) else []))


def parameters_html(fit: FitLike, **options: int) -> str:
    """Return a table for each parameter of one fit."""
    return "".join(grid.html(_title(fit.model, name), **options) for name, grid in parameter_grids(fit).items())


def summary_html(fit: Any) -> str:
    """Return the summary as HTML."""
    return paragraphs(headline(fit)) + (parameters_html(fit) if _has_parameters(fit) else "")
