"""A fit as readable text."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdedicom.core.status import Status

_ROWS = 40
_TITLES = {
    "A": "A (loadings)",
    "B": "B (loadings as receivers)",
    "R": "R (row sends to column)",
    "D": "D (weight of each dimension in each slice)",
}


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
    digits = 3 if largest == 0 else int(np.clip(3 - np.floor(np.log10(largest) + 1e-9), 0, 7)) - (largest < 1)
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


def _parameters(fit: Any) -> list[str]:
    n, p = fit.A.shape
    objects, dimensions = fit.labels or range(n), [f"dim{i + 1}" for i in range(p)]
    named = {"A": fit.A, **fit.model.parameters(), "R": fit.R}
    lines, per_object = [], {}
    for name, x in ((name, np.asarray(x)) for name, x in named.items()):
        slices = fit.slices or range(len(x) if x.ndim else 0)
        if x.ndim == 3:
            for k in range(min(len(x), 4)):
                lines += ["", f"{_TITLES[name]} in slice {printable(slices[k])}", *grid(x[k], dimensions, dimensions)]
            lines += [f"  ... and {len(x) - 4} more slices"] if len(x) > 4 else []
        elif x.ndim == 2:
            rows = {"R": dimensions, "D": slices}.get(name, objects)
            lines += ["", _TITLES.get(name, name), *grid(x, rows, dimensions)]
        elif name.endswith("_bias"):
            per_object[name] = x
        elif x.size:
            lines += ["", f"{name}: " + "  ".join(f"{value:z.4g}" for value in x.ravel())]
    for name, x in ((name, np.asarray(x)) for name, x in fit.details.items()):
        if x.ndim:
            per_object[name] = x
        else:
            lines += ["", f"{name}: {x:.4g}"]
    if per_object:
        lines += ["", *grid(np.stack(list(per_object.values()), 1), objects, list(per_object))]
    return lines


def summary(fit: Any) -> str:
    """Return the labelled summary of a fit or of a batch of fits."""
    if np.ndim(fit.loss):
        return _batch(fit)
    status, reached = Status(int(fit.status)), np.asarray(fit.starts.objective)
    lines = [
        f"{fit.fitter}: {fit.A.shape[0]:,} objects, rank {fit.A.shape[1]}, method {fit.method}",
        f"explained {float(fit.explained):.2%}, loss {float(fit.loss):.6g}",
        f"{status.name} after {int(fit.n_iter)} iterations (stationarity {float(fit.stationarity):.1e})",
    ]
    if status == Status.INVALID_INPUT:
        return "\n".join([lines[0], status.name, status.message])
    if len(reached) > 1:
        first = float(np.asarray(fit.history)[0])
        slack = np.finfo(reached.dtype).eps ** 0.5 * max(first, np.nanmax(reached))
        lines[-1] += f"; {(reached <= np.nanmin(reached) + slack).sum()} of {len(reached)} starts reached this fit"
    if status != Status.CONVERGED:
        lines.append(status.message)
    return "\n".join(lines + _parameters(fit))
