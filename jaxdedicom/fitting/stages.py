"""Long fits in stages, which can be watched, saved on the way and interrupted."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.data.arguments import whole_number
from jaxdedicom.data.messages import CONTINUE, Message, message_of
from jaxdedicom.data.tracing import traced
from jaxdedicom.data.warn import warn, withheld
from jaxdedicom.fitting.plan import Stage
from jaxdedicom.methods.takane import DAMPED_STEPS
from jaxdedicom.results.fit import Fit, Starts
from jaxdedicom.runtime.progress import report, working


def fit_in_stages(
    fitter: Callable[..., Fit],
    X: Any,
    rank: int,
    *,
    every: int = 50,
    max_iter: int = 10_000,
    progress: bool = False,
    callback: Callable[[Fit], object] | None = None,
    **options: Any,
) -> Fit:
    """Run a fitter `every` iterations at a time, each stage starting from the last.

    The first stage tries all the starts, and the later ones continue the best of them. The fitter is compiled
    at most twice. Ctrl-C returns the last finished stage with the status `MAX_ITER` and a warning; pass that
    fit as `init` to go on. During the first stage there is nothing to return, so Ctrl-C raises as usual.

    Parameters
    ----------
    fitter : callable
        Such as `dedicom`.
    X, rank
        As for the fitter.
    every : int
        Iterations in a stage. Each stage prepares the table anew and restarts the method's acceleration, so
        very short ones waste time. The first also takes the remainder of ``max_iter / every``.
    max_iter : int
        The limit for all stages together.
    progress : bool
        Whether to report each stage on standard error.
    callback : callable, optional
        Called after each stage with the fit so far, for example to save it.
    **options
        For the fitter.

    Returns
    -------
    Fit
        `history` and `n_iter` cover all stages. In `starts`, the others stay where the first stage left them.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> fit = jd.fit_in_stages(jd.dedicom, [[1.0, 0, 0], [0, 2, 0], [1, 1, -2]], 2, every=20)
    >>> print(f"{fit.loss:.3f}", bool(fit.converged))
    1.530 True
    """
    every, max_iter = whole_number(every, "every", 1), whole_number(max_iter, "max_iter", 0)
    later = {name: value for name, value in options.items() if name not in ("init", "n_starts", "key")}
    # The last finished stage with its warnings, assigned at once so that an interrupt cannot part them.
    done: tuple[Fit, list[Warning]] | None = None
    interrupted = False
    try:
        with working("Fitting in stages"):
            # Every later stage then has the same length, and so the same compiled code.
            length = _length(min(max_iter, every + max_iter % every), max_iter, None)
            first, raised = _stage(fitter, X, rank, max_iter=length, **options)
            done = _opened(first, max_iter), raised
            while True:
                fit = done[0]
                if progress:
                    report(progress_line(fit))
                if callback is not None:
                    callback(fit)
                if int(fit.status) != Status.MAX_ITER or int(fit.n_iter) >= max_iter:
                    break
                length = _length(every, max_iter - int(fit.n_iter), length)
                stage, raised = _stage(fitter, X, rank, max_iter=length, init=fit, **later)
                done = _joined(fit, stage, _winner(first.starts)), raised
    except KeyboardInterrupt:
        if done is None:
            raise
        interrupted = int(done[0].status) == Status.MAX_ITER
    fit, raised = done
    for warning in raised:
        if not (interrupted and isinstance(warning, ConvergenceWarning)):
            warn(message_of(warning), type(warning))
    if interrupted:
        message = f"The fit was interrupted after {int(fit.n_iter)} iterations and did not converge."
        warn(Message(f"{fit.fitter}: {message} Continue with ", CONTINUE, "."), ConvergenceWarning)
    return fit


def _length(steps: int, left: int, before: Stage | None) -> Stage:
    """Return the limit of a stage, with what the loop remembers of the one before."""
    length = Stage(steps)
    length.goes_on, length.trend = steps < left, None if before is None else before.trend
    return length


def _stage(fitter: Callable[..., Fit], X: Any, rank: int, **options: Any) -> tuple[Fit, list[Warning]]:
    """Return one stage, and the warnings that are due if it is the last."""
    with withheld(Warning) as raised:
        fit = fitter(X, rank, **options)
    if traced(fit) or np.ndim(fit.loss):
        raise ValueError("fit_in_stages runs one fit from Python. Under jit, vmap or grad, call the fitter itself.")
    return fit, raised


def _opened(first: Fit, max_iter: int) -> Fit:
    """Give the first stage's history room for all the others."""
    history = np.asarray(first.history)
    history = np.pad(history, (0, max_iter + 1 - len(history)), constant_values=np.nan)
    return replace(first, history=jax.device_put(history))


def _winner(starts: Starts) -> int:
    """Return which start is continued: the lowest of those that met the first stage's limit."""
    objective = np.asarray(starts.objective)
    return int(
        np.where((np.asarray(starts.status) == Status.MAX_ITER) & np.isfinite(objective), objective, np.inf).argmin()
    )


def _joined(fit: Fit, stage: Fit, winner: int) -> Fit:
    # In NumPy, since JAX would compile a slice for each length.
    before, steps = int(fit.n_iter), int(stage.n_iter)
    history = np.array(fit.history)
    history[before + 1 : before + steps + 1] = np.asarray(stage.history)[1 : steps + 1]
    objective, status, n_iter = (np.array(x) for x in fit.starts)
    objective[winner], status[winner] = np.asarray(stage.starts.objective)[0], int(stage.status)
    n_iter[winner] = before + steps
    history, total, *starts = jax.device_put((history, n_iter[winner], objective, status, n_iter))
    counted = {name: fit.details[name] + x for name, x in stage.details.items() if name == DAMPED_STEPS}
    return replace(stage, history=history, n_iter=total, starts=Starts(*starts), details=stage.details | counted)


def progress_line(fit: Fit) -> str:
    """Say how far a fit has come."""
    state = f"explained {float(fit.explained):.4%}, stationarity {float(fit.stationarity):.1e}"
    return f"iteration {int(fit.n_iter)}: {state}"
