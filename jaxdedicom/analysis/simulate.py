"""Tables with a planted model: one pure generator per fitter, under the fitter's name."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdedicom.core.biases import BiasedModel
from jaxdedicom.core.model import DedicomModel, Model, RescalModel
from jaxdedicom.data.arguments import choice, even_rank, key_bits, number, whole_number
from jaxdedicom.data.conversion import float_type
from jaxdedicom.data.tracing import traced
from jaxdedicom.fitting.types import Key
from jaxdedicom.linalg.gower import to_complex, to_real
from jaxdedicom.linalg.small import add_axes, divide, lengths, qr, swap
from jaxdedicom.linalg.types import Scalar
from jaxdedicom.models.dedicom3 import Dedicom3Model
from jaxdedicom.models.dual import DualModel
from jaxdedicom.models.gipscal import GipscalModel
from jaxdedicom.models.minres import MinresModel
from jaxdedicom.models.skew import SkewModel

__all__ = [
    "Planted",
    "biased_dedicom",
    "dedicom",
    "dedicom3",
    "dual_domain",
    "escoufier_grorud",
    "gipscal",
    "minres",
    "rescal",
    "skew_dedicom",
]

Setting: TypeAlias = Scalar | str | None
"""A number, which may be traced; the name of a loss; or None for no counts."""

_DEFAULTS = {"noise": 0.0, "asymmetry": 0.5, "simple": 0.0, "missing": 0.0, "counts": None}
_STD_OF_TERM, _STD_OF_EFFECTS = 0.7, 0.5
_NORMAL_COUNT = 1e4
"""JAX draws Poisson counts in float32, which is too coarse for larger means."""


class Planted(NamedTuple):
    """A simulated table.

    Attributes
    ----------
    X : Array, shape (n, n) or (slices, n, n)
        NaN in the missing cells.
    weights : Array
        Zero in the missing cells and one elsewhere.
    model
        The truth, of the class that the fitter returns. Its `reconstruct()` is the fitted part of X without noise.
    """

    X: Array
    weights: Array
    model: Any


class _Draws:
    """The random parts of one model. With counts they are non-negative, as a table of means must be."""

    def __init__(self, key: Array, n: int, rank: int, slices: int, settings: dict[str, Array]) -> None:
        self.n, self.rank, self.slices, self.settings = n, rank, slices, settings
        self.counts = "counts" in settings
        # One draw serves all the parts, since each call of the generator adds to the compile time.
        self.pool = jax.random.normal(key, (2 * n * rank + n + slices * (rank + 1) * rank,))

    def normal(self, *shape: int) -> Array:
        drawn, self.pool = jnp.split(self.pool, [int(np.prod(shape))])
        return drawn.reshape(shape)

    def loadings(self, width: int = 1) -> Array:
        group = np.arange(self.rank) // width
        in_group = (np.arange(self.n) * (group[-1] + 1) // self.n)[:, None] == group[None, :]
        A = self.normal(self.n, self.rank) * jnp.where(in_group, 1, 1 - self.settings["simple"])
        return jnp.abs(A) if self.counts else A

    def relations(self, *slices: int) -> Array:
        G = self.normal(*slices, self.rank, self.rank)
        S = add_axes(jnp.eye(self.rank), G.ndim) + (G + swap(G)) / (4 * self.rank**0.5)
        if self.counts:
            S = jnp.abs(S)
        K = G - swap(G)
        ratio = divide(*(jnp.linalg.norm(M, axis=(-2, -1), keepdims=True) for M in (S, K)))
        R = S + self.settings["asymmetry"] * ratio * K
        return jnp.maximum(R, 0) if self.counts else R

    def falling(self) -> Array:
        return 1 / jnp.arange(1.0, self.rank // 2 + 1)


def _dedicom(draw: _Draws) -> Model:
    return DedicomModel(draw.loadings(), draw.relations())


def _skew_dedicom(draw: _Draws) -> Model:
    return SkewModel(qr(draw.loadings(2))[0], draw.n * draw.falling())


def _gipscal(draw: _Draws) -> Model:
    model = GipscalModel(draw.loadings(2), draw.settings["asymmetry"] * draw.falling(), jnp.zeros(()))
    return model.replace(constant=1 - jnp.minimum(model.reconstruct().min(), 0) * draw.counts)


def _escoufier_grorud(draw: _Draws) -> Model:
    A = draw.loadings(2)
    if draw.counts:
        # A cell is cos θ + sin θ times two lengths, so no two objects may be more than 45 degrees apart.
        Z = to_complex(A)
        A = to_real(jnp.abs(Z) * jnp.exp(0.5j * jnp.angle(Z)))
    return GipscalModel(A, jnp.ones(draw.rank // 2), jnp.zeros(()), "escoufier_grorud", False)


def _biased_dedicom(draw: _Draws, bias: str) -> Model:
    logs = 0.3 * draw.normal(draw.n)
    row, column = {"row": (1, 0), "column": (0, 1), "both": (0.5, -0.5)}[bias]
    biases = (jnp.exp(share * (logs - logs.mean())) for share in (row, column))
    return BiasedModel(draw.loadings(), draw.relations(), next(biases), next(biases), bias)


_BIASED = {bias: partial(_biased_dedicom, bias=bias) for bias in ("row", "column", "both")}


def _dual_domain(draw: _Draws) -> Model:
    A = draw.loadings()
    apart = draw.settings["asymmetry"]
    return DualModel(A, draw.relations(), (A + apart * draw.loadings()) / jnp.sqrt(1 + apart**2))


def _minres(draw: _Draws) -> Model:
    A = draw.loadings()
    communality = 0.3 + 0.5 * jax.scipy.special.ndtr(draw.normal(draw.n, 1))
    return MinresModel(A / lengths(A.T).T * jnp.sqrt(communality), jnp.eye(draw.rank))


def _dedicom3(draw: _Draws) -> Model:
    D = jnp.exp(0.5 * draw.normal(draw.slices, draw.rank))
    return Dedicom3Model(draw.loadings(), draw.relations(), D / lengths(D) * draw.slices**0.5)


def _rescal(draw: _Draws) -> Model:
    return RescalModel(draw.loadings(), draw.relations(draw.slices))


def _under_a_likelihood(model: Model, loss: str, key: Array, settings: dict[str, Array]) -> Planted:
    """Draw counts or ties whose linear predictor is the model's term plus row and column effects."""
    for_effects, for_cells, for_holes = jax.random.split(key, 3)
    loadings = {name: getattr(model, name) for name in model.loadings}
    model = model.replace(**{name: A - A.mean(0, keepdims=True) for name, A in loadings.items()})
    if "constant" in model.parameters():
        model = model.replace(constant=0 * model.parameters()["constant"], has_constant=False)
    model = model.scaled(divide(_STD_OF_TERM, model.reconstruct().std()))
    term = model.reconstruct()
    draws = jax.random.normal(for_effects, (3, *term.shape))
    eta = term + _STD_OF_EFFECTS * (draws[0, ..., :1] + draws[1, ..., :1, :]) + settings["noise"] * draws[2]
    if loss == "poisson":
        X = jax.random.poisson(for_cells, settings.get("counts", 20) * jnp.exp(eta) / jnp.exp(eta).mean())
    else:
        X = jax.random.bernoulli(for_cells, jax.nn.sigmoid(eta - 1))
    seen = jax.random.uniform(for_holes, X.shape) >= settings["missing"]
    return Planted(jnp.where(seen, X.astype(term.dtype), jnp.nan), seen.astype(term.dtype), model)


def _tables_needed(settings: dict[str, Array]) -> int:
    """Count the tables of normal numbers to draw: the errors, then one for the holes and one for large counts."""
    # Drawing is most of the work. Fewer tables of numbers are the first ones of more, so the unused can be spared.
    if "counts" in settings or not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        return 3
    return 2 if "missing" in settings else 1


@partial(jax.jit, static_argnums=(0, 1, 2, 3, 4))
def _plant(
    build: Callable[[_Draws], Model], n: int, rank: int, slices: int, loss: str, seed: Array, settings: dict
) -> Planted:
    for_model, for_cells, for_counts = jax.random.split(jax.random.wrap_key_data(seed[:2], impl="threefry2x32"), 3)
    if loss != "squares":
        signed = {name: x for name, x in settings.items() if name != "counts"}
        return _under_a_likelihood(build(_Draws(for_model, n, rank, slices, signed)), loss, for_cells, settings)
    model = build(_Draws(for_model, n, rank, slices, settings))
    X = model.reconstruct()
    skew, symmetric = build is _skew_dedicom, build is _minres

    def mirrored(M: Array) -> Array:
        return jnp.triu(M) + swap(jnp.triu(M, 1))

    errors, *others = jax.random.normal(for_cells, (_tables_needed(settings), *X.shape))
    errors = mirrored(errors) if symmetric else errors
    noise = settings["noise"]
    if "counts" in settings:
        X = X + 1.1 * X.max() if skew else X
        unit = settings["counts"] / X.mean()
        model = model.scaled(unit)
        mean = jnp.maximum(unit * X, 0) * jnp.exp(noise * errors - noise**2 / 2)
        exact = jax.random.poisson(for_counts, jnp.minimum(mean, _NORMAL_COUNT))
        X = jnp.where(mean <= _NORMAL_COUNT, exact, jnp.round(mean + jnp.sqrt(mean) * others[1]))
        X = mirrored(X) if symmetric else X
    else:
        X = X + noise * X.std() * errors
        X = jnp.where(jnp.eye(n, dtype=bool), 1, mirrored(X)) if symmetric else X
    if "missing" not in settings:
        return Planted(X, jnp.ones_like(X), model)
    for_holes = mirrored(others[0]) if skew or symmetric else others[0]
    seen = jax.scipy.special.ndtr(for_holes) >= settings["missing"]
    return Planted(jnp.where(seen, X, jnp.nan), seen.astype(X.dtype), model)


def _simulate(
    build: Callable[[_Draws], Model], key: Key, n: int, rank: int, given: dict[str, Setting], slices: int = 1
) -> Planted:
    n = whole_number(n, "n", 1)
    rank = whole_number(rank, "rank", 1, n, ", the number of objects")
    allowed, given = dict(_DEFAULTS), dict(given)
    offered = ("squares",) if build is _minres or build in _BIASED.values() else ("squares", "poisson", "bernoulli")
    loss = choice(given.pop("loss", "squares"), "loss", offered)
    if loss == "bernoulli":
        del allowed["counts"]
    if build in (_skew_dedicom, _escoufier_grorud):
        even_rank(rank, build.__name__[1:])
    if build in (_skew_dedicom, _escoufier_grorud, _minres):
        del allowed["asymmetry"]
    for name in given.keys() - allowed.keys():
        raise ValueError(f"{name} is not a setting of this model. It takes {', '.join(allowed)}.")
    dtype = float_type(np.float64, "X")
    settings = {k: number(x, k, dtype) for k, x in (allowed | given).items() if k != "counts" or x is not None}
    for name in ("simple", "missing"):
        if not traced(settings[name]) and settings[name] > 1:
            raise ValueError(f"{name} must be from 0 to 1, but is {given[name]!r}.")
    if "missing" not in given and loss == "squares":
        del settings["missing"]
    return _plant(build, n, rank, whole_number(slices, "slices", 1), loss, key_bits(key), settings)


def dedicom(key: Key, n: int, rank: int, **settings: Setting) -> Planted:
    """Draw X = A R A' plus noise. A is standard normal, and R's symmetric part lies near the identity.

    The key and all settings can be traced. One key gives the same draws under every setting.

    Parameters
    ----------
    key : jax.random.key or int
    n, rank : int
    **settings
        Any of the following.

    Other Parameters
    ----------------
    noise : float, default 0
        The standard deviation of normal errors, as a multiple of that of the true cells. With `counts`, that of
        the logarithm of a factor on each cell's mean, which makes the counts overdispersed.
    asymmetry : float, default 0.5
        The norm of R's skew part over that of its symmetric part.
    simple : float, default 0
        From 0 to 1. The objects form `rank` consecutive groups, and loadings outside a group's own dimension
        are multiplied by 1 - `simple`.
    missing : float, default 0
        The chance that a cell is missing.
    counts : float, optional
        Draw Poisson counts with this mean per cell. A and R are then non-negative, which limits `asymmetry`.
    loss : {"squares", "poisson", "bernoulli"}
        Static. Under a likelihood the centred model is the term of a linear predictor with row and column effects,
        `noise` is added to that predictor, and `counts` is 20 by default.

    Returns
    -------
    Planted
        `X`, `weights` and the true `model`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> X, weights, truth = jd.simulate.dedicom(0, 6, 2, asymmetry=0.0)
    >>> bool(abs(X - X.T).max() < 1e-5), truth.A.shape
    (True, (6, 2))
    """
    return _simulate(_dedicom, key, n, rank, settings)


def skew_dedicom(key: Key, n: int, rank: int, **settings: Setting) -> Planted:
    """Draw a skew table with δ = n, n/2, n/3, ... The settings are those of `dedicom` without `asymmetry`.

    Cells go missing in pairs, `simple` groups by bimension, and counts get a constant that makes them positive.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.simulate.skew_dedicom(0, 6, 4).model.delta.tolist()
    [6.0, 3.0]
    """
    return _simulate(_skew_dedicom, key, n, rank, settings)


def gipscal(key: Key, n: int, rank: int, **settings: Setting) -> Planted:
    """Draw X = A (I + Δ) A' + 1 with δ = `asymmetry` times 1, 1/2, 1/3, ... The settings are those of `dedicom`.

    `simple` groups by bimension, and counts raise the constant until every mean is positive.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.simulate.gipscal(0, 6, 4, asymmetry=2.0).model.delta.tolist()
    [2.0, 1.0]
    """
    return _simulate(_gipscal, key, n, rank, settings)


def escoufier_grorud(key: Key, n: int, rank: int, **settings: Setting) -> Planted:
    """Draw X = A (I + K) A'. The settings are those of `dedicom` without `asymmetry`; `simple` groups by bimension.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.simulate.escoufier_grorud(0, 6, 2).model.R.tolist()
    [[1.0, 1.0], [-1.0, 1.0]]
    """
    return _simulate(_escoufier_grorud, key, n, rank, settings)


def biased_dedicom(key: Key, n: int, rank: int, *, bias: str = "row", **settings: Setting) -> Planted:
    """Draw DEDICOM with a `bias` on the "row", "column" or "both" sides. The settings are those of `dedicom`.

    The logarithm of an object's row bias over its column bias is normal with standard deviation 0.3.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> round(float(jd.simulate.biased_dedicom(0, 6, 2).model.row_bias.prod()), 3)
    1.0
    """
    return _simulate(_BIASED[choice(bias, "bias", _BIASED)], key, n, rank, settings)


def dual_domain(key: Key, n: int, rank: int, **settings: Setting) -> Planted:
    """Draw X = A R B'. The settings are those of `dedicom`; B is A plus `asymmetry` times new loadings, rescaled.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.simulate.dual_domain(0, 6, 2).model.B.shape
    (6, 2)
    """
    return _simulate(_dual_domain, key, n, rank, settings)


def minres(key: Key, n: int, rank: int, **settings: Setting) -> Planted:
    """Draw correlations from independent factors, with communalities from 0.3 to 0.8.

    The settings are those of `dedicom` without `asymmetry`. Noise, counts and holes are symmetric.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.simulate.minres(0, 4, 2, noise=0.1).X.diagonal().tolist()
    [1.0, 1.0, 1.0, 1.0]
    """
    return _simulate(_minres, key, n, rank, settings)


def dedicom3(key: Key, n: int, rank: int, *, slices: int = 4, **settings: Setting) -> Planted:
    """Draw `slices` tables X_k = A D_k R D_k A' with a log-normal D. The settings are those of `dedicom`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.simulate.dedicom3(0, 6, 2, slices=3).model.D.shape
    (3, 2)
    """
    return _simulate(_dedicom3, key, n, rank, settings, slices)


def rescal(key: Key, n: int, rank: int, *, slices: int = 4, **settings: Setting) -> Planted:
    """Draw `slices` tables X_k = A R_k A' with independent R_k. The settings are those of `dedicom`.

    Examples
    --------
    >>> import jaxdedicom as jd
    >>> jd.simulate.rescal(0, 6, 2, slices=3).X.shape
    (3, 6, 6)
    """
    return _simulate(_rescal, key, n, rank, settings, slices)
