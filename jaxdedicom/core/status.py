"""How a fit ended, and what to do about it."""

from enum import IntEnum

from jaxdedicom.data.messages import CONTINUE, Advice, Argument, Message


class Status(IntEnum):
    """Why a fit stopped. `Fit.status` is an integer array, so compare it: ``fit.status == Status.CONVERGED``."""

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    DEGENERATE = 3
    INVALID_INPUT = 4

    @property
    def message(self) -> str:
        """What happened and what to do."""
        return _MESSAGES[self]


class ConvergenceWarning(RuntimeWarning):
    """A fit stopped before it reached a stationary point."""


_MESSAGES = {
    Status.CONVERGED: "The fit converged to a stationary point.",
    Status.MAX_ITER: Message(
        "The fit did not converge within the iteration limit. Raise max_iter, or continue with ",
        CONTINUE,
        ". If the parameters keep growing, add a ridge or lower the rank.",
    ),
    Status.STALLED: Message(
        "The fit stalled and did not converge: the loss no longer changes, but stationarity is above tol. Raise ",
        Argument("tol"),
        Advice("float64", ", use float64 (jax.config.update('jax_enable_x64', True))"),
        ", or use method='auto'.",
    ),
    Status.DEGENERATE: (
        "The solution is degenerate and did not converge: the loss keeps falling as parameters or unobserved "
        "cells grow without bound. Add a ridge (try ridge=1e-3) or lower the rank. A model-side bias may need its "
        "other form, and overlapping constraints less overlap."
    ),
    Status.INVALID_INPUT: (
        "The input is invalid: X has NaN or infinite cells, nothing is observed, a weight, ridge or tol is "
        "negative, init, balance or the constraint is unusable, or a fit has no form of the kind asked for. Under "
        "jit or vmap, mark missing cells with weights=~jnp.isnan(X). The same call outside jit names the cause."
    ),
}
