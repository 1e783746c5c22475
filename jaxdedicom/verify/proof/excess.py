"""A bound on how much more any subspace explains than a given one. It rests on a Cholesky factorisation alone."""

from typing import NamedTuple

import numpy as np

from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.verify.proof.backend import backend_of
from jaxdedicom.verify.proof.expansion import Expansion
from jaxdedicom.verify.proof.search import Search, continued, first_search

_MOST_TRIALS = 8


def _excess_under(expansion: Expansion, multiplier: AnyArray, shift: AnyArray) -> AnyArray:
    """Return the bound if the form is below shift · ‖E‖² for every E without trace, and otherwise NaN."""
    backend, n = backend_of((expansion, multiplier, shift)), len(multiplier)
    xp, dtype, H = backend.xp, multiplier.dtype, expansion.matrix(multiplier)
    lengths = expansion.scales[np.triu_indices(n)] ** 2
    # Rounding, in forming the matrix and in factorising it, must not make it seem negative.
    margin = 4 * (len(H) + 8) * np.finfo(dtype).eps * xp.maximum(abs(xp.diagonal(H)).max(), 1)
    diagonal = shift * lengths - margin
    # A term with the factor tr E is zero for every E that matters. This one leaves that direction harmless.
    trace = expansion.coordinates(np.eye(n, dtype=dtype))
    trace = trace / xp.linalg.norm(trace)
    along = H @ trace - diagonal * trace
    along = along - (along @ trace - 1) / 2 * trace
    C = xp.stack([along, trace], 1) @ xp.stack([trace, along]) - H + xp.diag(diagonal)
    gradient = expansion.coordinates(expansion.G * expansion.corner)
    return expansion.farthest * shift + backend.inverse_form(C, gradient) / 4


class _Trial(NamedTuple):
    number: AnyArray
    search: Search
    shift: AnyArray
    excess: AnyArray


def excess(expansion: Expansion, known: AnyArray, negligible: AnyArray) -> AnyArray:
    """Return the most that any subspace of the same rank explains more, or a smaller bound that is `known`.

    The form is always allowed a shift whose cost is `negligible`, so that one of two tied optima can be proven.
    """
    backend = backend_of((expansion, known))
    xp, least_shift = backend.xp, negligible / expansion.farthest

    def going(trial: _Trial) -> AnyArray:
        may_gain = 2 * expansion.farthest * trial.shift < known
        return xp.isnan(trial.excess) & may_gain & (trial.number < _MOST_TRIALS)

    def next_trial(trial: _Trial) -> _Trial:
        search = continued(expansion, trial.search, trial.number > 0)
        # Once the search has failed, a larger shift still gives a bound.
        raised = xp.maximum(1.05 * search.largest_ratio(expansion), 2 * trial.shift)
        shift = xp.where(search.is_spent, raised, least_shift)
        return _Trial(trial.number + 1, search, shift, _excess_under(expansion, search.multiplier, shift))

    first = _Trial(xp.asarray(0), first_search(expansion), least_shift, xp.full_like(least_shift, np.nan))
    return xp.fmin(backend.while_loop(going, next_trial, first).excess, known)
