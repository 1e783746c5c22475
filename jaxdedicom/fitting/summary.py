"""A fit as readable text."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxdedicom.core.description import BIMENSIONS, DIMENSIONS, OBJECTS, SLICES
from jaxdedicom.core.predictors import CONSTANT, EFFECTS
from jaxdedicom.core.status import Status
from jaxdedicom.fitting.baseline import PINNED
from jaxdedicom.fitting.notices import overdispersion_notice, spare_notice

_ROWS = 40


def printable(label: Any, width: int = 32) -> str:
    """Return a label on one line, with control characters spelt out."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(label))
    return text if len(text) <= width else text[: width - 3] + "..."


def grid(values: Any, rows: Sequence[Any], columns: Sequence[Any]) -> list[str]:
    """Lay out a labelled matrix; of a long one, the rows with the largest entries."""
    values = np.asarray(values, float)
    shown = np.arange(len(values))
    if len(values) > _ROWS:
        ranks = np.argsort(np.argsort(-np.abs(values), axis=0), axis=0).min(1)
        shown = np.sort(np.argsort(ranks, kind="stable")[: _ROWS // 2])
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    digits = 3 if largest == 0 else int(np.clip(3 - np.floor(np.log10(largest) + 1e-9), 0, 7)) - (largest < 1 - 1e-9)
    plain = largest == 0 or 1e-4 <= largest < 1e9
    cells = [[f"{x:z.{digits}f}" if plain else f"{x:.3e}" for x in values[i]] for i in shown]
    heads, names = [printable(c) for c in columns], [printable(rows[int(i)]) for i in shown]
    width = max(len(text) for line in (heads, *cells) for text in line) + 2
    side = max(map(len, names))
    lines = [
        f"  {name:<{side}}" + "".join(f"{text:>{width}}" for text in line)
        for name, line in zip(["", *names], [heads, *cells], strict=True)
    ]
    hidden = len(values) - len(shown)
    return lines + ([f"  ... and {hidden:,} more with smaller entries"] if hidden else [])


def _batch(fit: Any) -> str:
    counts = Counter(Status(code).name for code in np.asarray(fit.status).ravel())
    explained = np.asarray(fit.explained)
    explained = explained[np.isfinite(explained)]
    lines = [f"{fit.fitter}: a batch of shape {np.shape(fit.loss)}, {fit.A.shape[-2]} objects, rank {fit.A.shape[-1]}"]
    if explained.size:
        lines.append(f"explained {explained.min():.2%} to {explained.max():.2%}, median {np.median(explained):.2%}")
    return "\n".join([*lines, ", ".join(f"{count} {name}" for name, count in counts.most_common())])


def dimension_names(rank: int) -> list[str]:
    """Return what the dimensions are called wherever they are shown."""
    return [f"dim{i + 1}" for i in range(rank)]


def axis_names(fit: Any, axis: str, size: int) -> Sequence[Any]:
    """Return the names of the positions along one axis of a parameter."""
    if axis in (DIMENSIONS, BIMENSIONS):
        return dimension_names(size) if axis == DIMENSIONS else [f"bimension {i + 1}" for i in range(size)]
    return (fit.labels if axis == OBJECTS else fit.slices) or range(size)


def by_slice(fit: Any, title: str, stack: Any, lay_out: Callable[[Any], list[str]]) -> list[str]:
    """Lay out the first few slices of a parameter."""
    names, lines = axis_names(fit, SLICES, len(stack)), []
    for k in range(min(len(stack), 4)):
        lines += ["", f"{title} in slice {printable(names[k])}", *lay_out(stack[k])]
    return lines + ([f"  ... and {len(stack) - 4} more slices"] if len(stack) > 4 else [])


def infinite_where_pinned(fit: Any, effect: Any) -> np.ndarray:
    """Return an effect as it is shown."""
    x = np.asarray(effect)
    return x if fit.baseline.loss.scalable else np.where(np.abs(x) >= PINNED, np.copysign(np.inf, x), x)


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


def per_object(fit: Any) -> dict[str, np.ndarray]:
    """Return the parameters and details that are one number for each object."""
    named = {name: getattr(fit.model, name) for name in fit.model.with_axes(OBJECTS)} | fit.details
    named |= {
        f"{kind[:-1]} effect": infinite_where_pinned(fit, x) for kind, x in fit.effects.items() if kind != CONSTANT
    }
    return {name: np.asarray(x) for name, x in named.items() if np.shape(x) == fit.A.shape[:1]}


def _parameters(fit: Any) -> list[str]:
    model = fit.model
    lines: list[str] = []
    for name, x in model.reported().items() if fit.A.size else ():
        x, axes = np.asarray(x), model.axes[name]
        title = f"{name} ({model.titles[name]})" if name in model.titles else name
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


def summary(fit: Any) -> str:
    """Return the labelled summary of a fit or of a batch of fits."""
    if np.ndim(fit.loss):
        return _batch(fit)
    status, reached = Status(int(fit.status)), np.asarray(fit.starts.objective)
    measure = "loss" if fit.baseline is None or fit.baseline.loss.scalable else "deviance"
    lines = [
        f"{fit.fitter}: {fit.A.shape[0]:,} objects, rank {fit.A.shape[1]}, method {fit.method}",
        f"explained {float(fit.explained):.2%}, {measure} {float(fit.loss):.6g}",
        f"{status.name} after {int(fit.n_iter)} iterations (stationarity {float(fit.stationarity):.1e})",
    ]
    if status == Status.INVALID_INPUT:
        return "\n".join([lines[0], status.name, status.message])
    if len(reached) > 1:
        first = float(np.asarray(fit.history)[0])
        slack = np.finfo(reached.dtype).eps ** 0.5 * max(first, np.nanmax(reached))
        lines[-1] += f"; {(reached <= np.nanmin(reached) + slack).sum()} of {len(reached)} starts reached this fit"
    if status != Status.CONVERGED:
        lines.append(fit.message)
    elif notice := spare_notice(fit.model):
        lines.append(notice)
    return "\n".join(lines + ([] if fit.baseline is None else _likelihood(fit)) + _parameters(fit))
