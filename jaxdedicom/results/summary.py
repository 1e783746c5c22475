"""A fit as readable text, and as HTML."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxdedicom.core.description import OBJECTS, SLICES
from jaxdedicom.core.predictors import CONSTANT, EFFECTS
from jaxdedicom.core.status import Status
from jaxdedicom.results.grid import leading_rows, number_format, paragraphs, printable
from jaxdedicom.results.notices import overdispersion_notice, spare_notice
from jaxdedicom.results.parameters import axis_names, parameter_grids, per_object

_ROWS = 40


def grid(values: Any, rows: Sequence[Any], columns: Sequence[Any]) -> list[str]:
    """Lay out a labelled matrix; of a long one, the rows with the largest entries."""
    values = np.asarray(values, float)
    shown = np.sort(leading_rows(values, _ROWS // 2)) if len(values) > _ROWS else np.arange(len(values))
    form = number_format(values)
    cells = [[format(x, form) for x in values[i]] for i in shown]
    heads, names = [printable(c) for c in columns], [printable(rows[int(i)]) for i in shown]
    width = max(len(text) for line in (heads, *cells) for text in line) + 2
    side = max(map(len, names))
    lines = [
        f"  {name:<{side}}" + "".join(f"{text:>{width}}" for text in line)
        for name, line in zip(["", *names], [heads, *cells], strict=True)
    ]
    hidden = len(values) - len(shown)
    return lines + ([f"  ... and {hidden:,} more with smaller entries"] if hidden else [])


def _batch(fit: Any) -> list[str]:
    counts = Counter(Status(code).name for code in np.asarray(fit.status).ravel())
    explained = np.asarray(fit.explained)
    explained = explained[np.isfinite(explained)]
    lines = [f"{fit.fitter}: a batch of shape {np.shape(fit.loss)}, {fit.A.shape[-2]} objects, rank {fit.A.shape[-1]}"]
    if explained.size:
        lines.append(f"explained {explained.min():.2%} to {explained.max():.2%}, median {np.median(explained):.2%}")
    return [*lines, ", ".join(f"{count} {name}" for name, count in counts.most_common())]


def by_slice(fit: Any, title: str, stack: Any, lay_out: Callable[[Any], list[str]]) -> list[str]:
    """Lay out the first few slices of a parameter."""
    names, lines = axis_names(fit, SLICES, len(stack)), []
    for k in range(min(len(stack), 4)):
        lines += ["", f"{title} in slice {printable(names[k])}", *lay_out(stack[k])]
    return lines + ([f"  ... and {len(stack) - 4} more slices"] if len(stack) > 4 else [])


def _likelihood(fit: Any) -> list[str]:
    """Describe a fit under a loss or with effects or covariates."""
    loss, effects = fit.baseline.loss, next(name for name, own in EFFECTS.items() if set(own) == fit.effects.keys())
    criteria = f", AIC {fit.aic:.8g}, BIC {fit.bic:.8g}" if np.isfinite(fit.log_likelihood) else ""
    lines = [f"loss {loss.name}, effects {effects}: {fit.df:,.0f} degrees of freedom{criteria}"]
    if fit.df > 0:
        lines.append(f"dispersion {fit.dispersion:.4g}")
        # Single ties have no variance but the one that their mean implies.
        if loss.unit_dispersion and np.isinf(loss.bounds[1]):
            lines[-1] += overdispersion_notice(float(fit.dispersion), float(fit.df))
    named = {f"coefficient of {printable(name)}": x for name, x in fit.coefficients.items()}
    named |= {kind: x for kind, x in fit.effects.items() if kind == CONSTANT}
    return lines + [f"{name}: " + "  ".join(f"{value:z.6g}" for value in np.ravel(x)) for name, x in named.items()]


def _title(model: Any, name: str) -> str:
    return f"{name} ({model.titles[name]})" if name in model.titles else name


def _parameters(fit: Any) -> list[str]:
    model = fit.model
    lines: list[str] = []
    for name, x in model.reported().items() if fit.A.size else ():
        x, axes = np.asarray(x), model.axes[name]
        title = _title(model, name)
        if x.ndim >= 2:
            rows, columns = map(partial(axis_names, fit), axes[-2:], x.shape[-2:])
            lay_out = partial(grid, rows=rows, columns=columns)
            lines += by_slice(fit, title, x, lay_out) if x.ndim == 3 else ["", title, *lay_out(x)]
        elif x.size and axes != (OBJECTS,):
            lines += ["", f"{name}: " + "  ".join(f"{value:z.4g}" for value in x.ravel())]
    for name, x in fit.details.items():
        lines += [] if np.ndim(x) else ["", f"{name}: {np.asarray(x):.4g}"]
    if each := per_object(fit):
        lines += ["", *grid(np.stack(list(each.values()), 1), axis_names(fit, OBJECTS, len(fit.A)), list(each))]
    return lines


def _shares(fit: Any) -> list[str]:
    """Say how much is explained of the parts that are harder to fit than a table's level."""
    parts = ("the centered table", "the symmetric part", "the skew part")
    shares = zip(fit.shares or (), parts, strict=False)
    known = [f"{float(share):z.1%} of {part}" for share, part in shares if np.isfinite(share)]
    return [f"that is {', '.join(known)}"] if known else []


def headline(fit: Any) -> list[str]:
    """Return the lines on how well one fit, or a batch, fits and how it ended."""
    if np.ndim(fit.loss):
        return _batch(fit)
    status, reached = Status(int(fit.status)), np.asarray(fit.starts.objective)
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


def parameters_html(fit: Any, **options: Any) -> str:
    """Return a table for each parameter of one fit."""
    return "".join(grid.html(_title(fit.model, name), **options) for name, grid in parameter_grids(fit).items())


def summary_html(fit: Any) -> str:
    """Return the summary as HTML."""
    return paragraphs(headline(fit)) + (parameters_html(fit) if _has_parameters(fit) else "")
