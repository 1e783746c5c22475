"""The contract that every fitter keeps. A new fitter or option joins by adding a line to COVERING or to OTHERS.

Every point runs on COVERING, which has each model, loss and route at least once. `make test-full` adds the rest.
"""

import subprocess
import sys
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdedicom as jd

N = 8
FREE = np.array([[1, 0]] * 3 + [[1, 1]] * 2 + [[0, 1]] * 3, bool)
ANCHORED = np.array([[1, 0]] + [[1, 1]] * 6 + [[0, 1]], bool)
BASIS = np.random.default_rng(5).uniform(size=(N, 5))


@dataclass
class Case:
    fitter: object
    options: dict = field(default_factory=dict)
    slices: tuple = ()
    symmetric: bool = False
    paired: bool = False
    biased: bool = False

    def table(self, seed, n=N):
        """A noisy positive table with two clear dimensions."""
        rng = np.random.default_rng(seed)
        A = rng.uniform(0.6, 1.4, (n, 2)) * (np.resize(FREE, (n, 2)) + 0.1)
        if self.biased:
            # Loadings of one sign would span the effects' column of ones, and leave the two kinds of bias confounded.
            A = A * np.resize([1, -1], (n, 1))
        D = np.array([[[1.0, 0.4]], [[0.5, 1.2]], [[1.0, 1.0]]]) if self.slices else 1
        X = (A * D) @ np.array([[2.0, 1.2], [0.2, 1.5]]) @ np.swapaxes(A * D, -1, -2)
        if self.biased:
            X = X * np.resize([0.6, 1.0, 1.5], n) + np.resize([0.0, 1.0], (n, 1))
        X = X + rng.uniform(0, 0.15, X.shape)
        if self.biased and self.options.get("loss") == "poisson":
            X = np.exp(X / 2)
        X = X / (1 + X) if self.options.get("loss") == "bernoulli" else X
        if self.options.get("loss") == "negative_binomial":
            X = np.rint(1 + 50 * X * rng.gamma(5, 0.2, X.shape))
        if self.options.get("loss") == "ordinal":
            X = 1.0 * np.digitize(X + rng.logistic(size=X.shape), [0, 1, 2.5])
        return X + X.T + np.eye(n) if self.symmetric else X

    def weights(self, seed):
        W = np.random.default_rng(seed).uniform(0.5, 2, (N, N))
        W[1, 6] = W[6, 1] = 0
        return np.broadcast_to(np.minimum(W, W.T), (*self.slices, N, N)).copy()

    def fit(self, X, rank=2, **options):
        return self.fitter(X, rank, **{"n_starts": 1, **self.options, **options})

    def target(self, X):
        return (X - X.T) / 2 if self.fitter is jd.skew_dedicom else X

    @property
    def sized(self):
        """Whether an option is shaped for N objects."""
        return any(not isinstance(x, (str, int, jd.losses.Loss, jd.Nonnegative)) for x in self.options.values())

    @property
    def scales(self):
        """The factors by which a table may be multiplied without a change in the share explained."""
        if self.options.get("effects") == "random" and "loss" in self.options:
            return (1,)  # A larger count says more about its effects, which are then shrunk less.
        return (1e-12, 1, 1e12) if self.options.get("loss", "poisson") in ("poisson", "ordinal") else (1,)

    def deviance(self, X, fitted):
        loss = self.options.get("loss")
        if loss == "poisson":
            return 2 * (X * np.log(X / fitted) - X + fitted)
        if loss == "bernoulli":
            return 2 * (X * np.log(X / fitted) + (1 - X) * np.log((1 - X) / (1 - fitted)))
        if isinstance(loss, jd.losses.NegativeBinomial):
            return 2 * (X * np.log(X / fitted) - (X + loss.size) * np.log((X + loss.size) / (fitted + loss.size)))
        error = np.abs(self.target(X) - fitted)
        return (
            error**2 if loss is None else np.where(error < loss.delta, error**2, loss.delta * (2 * error - loss.delta))
        )

    def baseline(self, X, W):
        if self.options.get("effects") == "rows":
            return np.average(X, -1, W)[..., None]
        return self.options.get("offset", 0)

    def counted(self, W):
        hollow = self.fitter is jd.minres or not self.options.get("diagonal", True)
        return W * (1 - np.eye(N)) if hollow else W


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Own(jd.Model):
    A: jax.Array
    R: jax.Array
    freedom = "mixing"

    def factors(self):
        return self.A, self.R, self.A


class Box(jd.Constraint):
    def project(self, A):
        return jnp.clip(A, np.where(FREE, 0.7, 0.0), np.where(FREE, 1.0, 0.01))


def roughness(model):
    return 0.1 * (jnp.diff(model.A, axis=0) ** 2 * np.array([[1, 3]])).sum()


COLUMNS = jd.ColumnSubspaces([np.c_[FREE[:, 0], BASIS[:, :3]], np.eye(N)[:, 3:]])
ROWS, RIDGE = {"effects": "rows"}, {"ridge": 1e-3}
POISSON = {"loss": "poisson", **ROWS, "covariates": {"z": BASIS @ BASIS.T}}
KINDS = jd.Factor(np.random.default_rng(6).integers(0, 3, (N, N)))
COVERING = {
    "dedicom": Case(jd.dedicom, {"n_starts": 6}),
    "skew subspace": Case(jd.skew_dedicom, {"constraint": jd.Subspace(BASIS)}, paired=True),
    "gipscal huber": Case(jd.gipscal, {"loss": jd.losses.Huber(0.03), "offset": np.eye(N) / 10}),
    "escoufier bernoulli": Case(jd.escoufier_grorud, {"loss": "bernoulli", **ROWS, **RIDGE}, paired=True),
    "biased exact": Case(jd.biased_dedicom, {"side": "data"}),
    "dual poisson": Case(jd.dual_domain, POISSON),
    "minres": Case(jd.minres, symmetric=True),
    "dedicom3 nonnegative": Case(jd.dedicom3, {"constraint": jd.Nonnegative()}, slices=(3,)),
    "rescal negative binomial": Case(
        jd.rescal, {"loss": jd.losses.NegativeBinomial(5), "n_starts": 3, **ROWS, **RIDGE}, slices=(3,)
    ),
}
PLAIN = {
    "gipscal": Case(jd.gipscal),
    "escoufier": Case(jd.escoufier_grorud, paired=True),
    "biased": Case(jd.biased_dedicom),
    "dual": Case(jd.dual_domain),
    "skew": Case(jd.skew_dedicom, paired=True),
    "dedicom3": Case(jd.dedicom3, slices=(3,)),
    "rescal": Case(jd.rescal, slices=(3,)),
    "equal": Case(jd.rescal, {"relations": "equal"}, slices=(3,)),
    "proportional": Case(jd.rescal, {"relations": "proportional"}, slices=(3,)),
}
OTHERS = {
    "balance": Case(jd.dedicom, {"balance": "equal", "diagonal": False}),
    "subspace": Case(jd.dedicom, {"constraint": jd.Subspace(BASIS)}),
    "pattern": Case(jd.dedicom, {"constraint": jd.Pattern(FREE)}),
    "columns": Case(jd.rescal, {"constraint": COLUMNS}, slices=(3,)),
    "chino": Case(jd.gipscal, {"variant": "chino", "constant": False}),
    "both biases": Case(jd.biased_dedicom, {"side": "data", "bias": "both"}),
    "poisson": Case(jd.dedicom, POISSON),
    "own poisson": Case(jd.make_fitter(Own), POISSON),
    "huber": Case(jd.rescal, {"loss": jd.losses.Huber(0.03), "offset": np.eye(N) / 10}, slices=(3,)),
    "factor": Case(jd.dedicom, POISSON | {"covariates": {"f": KINDS, "z": BASIS @ BASIS.T}}, biased=True),
    "simplex": Case(jd.dedicom, {"constraint": jd.Simplex() & jd.Pattern(ANCHORED)}),
    "nonnegative pattern": Case(jd.dedicom3, {"constraint": jd.Nonnegative() & jd.Pattern(FREE)}, slices=(3,)),
    "own constraint": Case(jd.rescal, {"constraint": Box()}, slices=(3,)),
    "penalty": Case(jd.dedicom, {"penalty": roughness}),
    "attributes poisson": Case(jd.dedicom, {"penalty": jd.Attributes(BASIS[:, :3], 0.01), **POISSON}),
    "two kinds of bias": Case(jd.biased_dedicom, {"effects": "rows", "bias": "column", "n_starts": 6}, biased=True),
    "proportional poisson": Case(jd.rescal, {"relations": "proportional", **POISSON}, slices=(3,)),
    "proportional nonnegative": Case(
        jd.rescal, {"relations": "proportional", "constraint": jd.Nonnegative() & jd.Pattern(FREE)}, slices=(3,)
    ),
    "biased stack": Case(jd.dedicom3, {"bias": "row", "n_starts": 6}, slices=(3,)),
}
CASES = COVERING | PLAIN | OTHERS
FITTED = {
    "random": Case(jd.dedicom, POISSON | {"effects": "random", "n_starts": 3, **RIDGE}),
    "random squares": Case(jd.rescal, {"effects": "random", **RIDGE}, slices=(3,), biased=True),
    "fitted size": Case(jd.dedicom, {"loss": "negative_binomial", "n_starts": 3, **ROWS, **RIDGE}),
    "ordinal": Case(jd.gipscal, {"loss": "ordinal", "n_starts": 3, **ROWS, **RIDGE}),
}
"""Their deviance has no closed form in the fitted cells, so tests/losses holds them to the first point."""
FITTERS = {name: COVERING[name] for name in ("dedicom", "minres")} | PLAIN


def each(cases, quick=False):
    def marks(name):
        suite = [pytest.mark.slow] if name in COVERING else [pytest.mark.full]
        # The tests of one case share their compilations, so they stay on one worker.
        return [pytest.mark.xdist_group(name), *([] if quick or name == "dedicom" else suite)]

    return pytest.mark.parametrize(
        "case", [pytest.param(case, id=name, marks=marks(name)) for name, case in cases.items()]
    )


def labelled(options, names):
    """Give the options that have a row for each object their labels, so that they can follow a new order."""
    tables = {"offset": lambda x: jd.Table(x, names), "covariates": lambda x: {k: jd.Table(x[k], names) for k in x}}
    tables["constraint"] = lambda x: replace(x, labels=tuple(names)) if isinstance(x, jd.Subspace) else x
    return {name: tables[name](x) if name in tables else x for name, x in options.items()}


def rise(fit):
    history = np.asarray(fit.history)
    return np.diff(history[: int(fit.n_iter) + 1]).max(initial=0) / float(fit.total)


@each(CASES)
def test_the_fit_reports_its_own_loss_and_never_rises(case):
    X, W = case.table(0), case.weights(0)
    fit = case.fit(X, weights=W, ridge=1e-3)
    W = case.counted(W)
    loss = (W * case.deviance(X, np.asarray(fit.reconstruct()))).sum()
    assert fit.converged
    assert fit.loss == pytest.approx(loss, rel=1e-9)
    assert fit.explained == pytest.approx(1 - loss / (W * case.deviance(X, case.baseline(X, W))).sum(), abs=1e-12)
    assert (fit.ridge, fit.diagonal) == (1e-3, np.diagonal(W, 0, -2, -1).any())
    assert fit.n_iter > 0
    assert np.isfinite(fit.history).sum() == fit.n_iter + 1
    assert rise(fit) < 1e-14


@pytest.mark.slow
@each(CASES | FITTED)
def test_jit_and_nested_vmap_give_single_calls_and_isolate_bad_tables(case):
    X, W = np.stack([case.table(i) for i in range(3)]), np.stack([case.weights(i) for i in range(3)])
    X[1, ..., 0, 1] = np.nan
    keys, tols, ridges = jax.random.split(jax.random.key(1), 3), np.array([1e-9, 1e-9, 1e-4]), np.array([1e-3, 0.1])

    def one(X, W, key, tol, ridge):
        return case.fit(X, weights=W, key=key, tol=tol, ridge=ridge)

    batch = jax.jit(jax.vmap(jax.vmap(one, (0, 0, 0, 0, None)), (None, None, None, None, 0)))(X, W, keys, tols, ridges)
    assert (batch.status[:, 1] == jd.Status.INVALID_INPUT).all()
    assert not batch.converged[:, 1].any()
    assert "weights=~jnp.isnan(X)" in batch.message
    for r, i in [(0, 0), (1, 0), (1, 2)]:
        single = one(X[i], W[i], keys[i], tols[i], ridges[r])
        assert batch.status[r, i] == single.status == jd.Status.CONVERGED
        np.testing.assert_allclose(batch.A[r, i], single.A, atol=1e-7)
        np.testing.assert_allclose(batch.reconstruct()[r, i], single.reconstruct(), atol=1e-7)


@each(CASES | FITTED)
@pytest.mark.filterwarnings("ignore:.*within the iteration limit")
def test_new_values_compile_nothing(case, compilations):
    case.fit(case.table(0), weights=case.weights(0), ridge=1e-3)
    key, X = jax.random.key(3), jnp.asarray(case.table(1))
    jax.random.key_data(key)
    with compilations() as compiled:
        case.fit(X, weights=case.weights(1), ridge=1, tol=1e-5, key=key)
        case.fit(case.table(2), weights=case.weights(2) > 0, ridge=0.01, key=7)
    assert compiled == []


@each(COVERING | PLAIN | FITTED)
def test_a_fit_is_a_start_for_its_table_in_another_order(case):
    X, W, names, order = case.table(0), case.weights(0), np.array(list("abcdefgh")), np.roll(np.arange(N), 3)
    slices = np.array(list("xyz")) if case.slices else None
    case = replace(case, options=labelled(case.options, names))
    fit = case.fit(jd.Table(X, names, slices), weights=W, ridge=1e-3)

    def moved(T):
        return np.asarray(T)[..., order, :][..., order][:: -1 if case.slices else 1]

    table = jd.Table(moved(X), names[order], slices[::-1] if case.slices else None)
    again = case.fit(table, weights=moved(W), ridge=1e-3, init=fit, n_starts=1, tol=1e-6)
    assert (again.converged, again.n_iter) == (True, 0)
    np.testing.assert_allclose(again.reconstruct(), moved(fit.reconstruct()), atol=1e-7)


@each(CASES | FITTED)
def test_the_gradient_fitter_agrees(case):
    options = {"n_starts": 1, **case.options, "weights": case.weights(0), "ridge": 1e-3}
    check = jd.cross_check(case.fitter, case.table(0), 2, **options)
    assert check.passed, check
    assert abs(check.difference) < 1e-8, check


@each({name: CASES[name] for name in ("proportional nonnegative", "nonnegative pattern", "minres")})
def test_a_gradient_fit_leaves_a_bound_at_which_it_started(case):
    fit = case.fit(case.table(0), weights=case.weights(0), method="gradient", init="random", n_starts=24, ridge=1e-3)
    assert fit.converged
    assert not (fit.starts.status == jd.Status.STALLED).any()


@pytest.mark.slow
@each(CASES | FITTED)
def test_derivatives_match_finite_differences(case):
    X, W, ridge = case.table(0), case.weights(0), 0.01
    rng = np.random.default_rng(9)
    dX, dW = case.table(7), rng.normal(size=W.shape) * (W > 0)
    dW = dW + np.swapaxes(dW, -1, -2)
    dX = X if case.options.get("loss") == "ordinal" else dX  # Equal ratings must stay equal.

    def outcome(t):
        fit = case.fit(X + t * dX, weights=W + t * dW, ridge=ridge * (1 + t), tol=1e-12)
        fitted = fit.reconstruct()
        return jnp.stack([fit.loss, (fitted * jnp.cos(dX)).sum(), jnp.sin(fit.A + 1).sum() + jnp.sin(fit.R).sum()])

    h = 2e-4
    expected = (8 * (outcome(h) - outcome(-h)) - (outcome(2 * h) - outcome(-2 * h))) / (12 * h)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outcome))(0.0), expected, rtol=1e-5)


@each(COVERING | PLAIN | FITTED | {"factor": OTHERS["factor"]})
@pytest.mark.filterwarnings("ignore:.*always send")
def test_float32_stays_and_scale_does_not_matter(case):
    X = case.table(0)
    reference = case.fit(X)
    assert case.fit(case.scales[0] * X).explained == pytest.approx(float(reference.explained), abs=1e-10)
    for scale in case.scales:
        fit = case.fit((scale * X).astype(np.float32))
        assert {x.dtype for x in jax.tree.leaves(fit)} <= {np.dtype(t) for t in ("float32", "int32", "bool")}
        assert fit.converged
        assert fit.explained == pytest.approx(float(reference.explained), abs=1e-5)
    assert case.fit(np.rint(10 * X).astype(int) if X.max() > 1 else X > 0.5, tol=np.inf).A.dtype == np.float64


@each(COVERING | PLAIN | {name: FITTED[name] for name in FITTED if name != "ordinal"})  # It refuses a constant.
@pytest.mark.filterwarnings(
    "ignore::jaxdedicom.data.messages.UndeterminedWarning",
    "ignore::jaxdedicom.ConvergenceWarning",
    "ignore:The communality",
)
def test_awkward_tables_give_finite_results(case):
    lonely = case.table(0)
    lonely[..., 2, :] = lonely[..., :, 2] = 0
    ones = np.ones_like(lonely)
    rank_one = ones * np.arange(N) * np.arange(N)[:, None]
    rank_one /= N**2 if case.options.get("loss") == "bernoulli" else 1
    fits = [case.fit(X) for X in (0 * ones, ones, ones * np.eye(N), rank_one, lonely)]
    if "offset" not in case.options:
        assert fits[0].converged
        assert fits[0].loss == 0
    if not case.sized:
        fits.append(case.fit(case.table(0, 2)))
    if not (case.sized or case.paired) and case.fitter is not jd.minres:
        cells = case.table(0, 1)
        fits.append(case.fit(cells, 1))
        one_for_all = case.options.get("relations") == "equal"
        assert fits[-1].explained == pytest.approx(cells.mean() ** 2 / (cells**2).mean() if one_for_all else 1)
    for fit in fits:
        assert all(np.isfinite(x).all() for x in jax.tree.leaves((fit.model, fit.loss, fit.explained)))
        assert rise(fit) < 1e-14 if fit.total else fit.explained == 1


@each(COVERING | PLAIN | FITTED)
def test_a_fit_that_stops_early_says_so(case):
    with pytest.warns(jd.ConvergenceWarning, match="Raise tol"):
        fit = case.fit(case.table(0), weights=case.weights(0), tol=0.0)
    assert fit.status == jd.Status.STALLED
    assert not fit.converged
    assert "STALLED" in repr(fit)


@each(FITTERS, quick=True)
def test_bad_input_names_the_argument(case):
    X = case.table(0)
    fit = partial(case.fit, X)
    spoilt = X.copy()
    spoilt[..., 0, 1] = spoilt[..., 1, 0] = np.inf
    for message, call in [
        ("X must be square", lambda: case.fit(X[..., :-1])),
        ("X is empty", lambda: case.fit(X[..., :0, :0])),
        ("X must have shape", lambda: case.fit(X[None])),
        ("X has complex", lambda: case.fit(X + 1j)),
        ("X has an infinite cell.*row 0, column 1", lambda: case.fit(spoilt)),
        ("no observed cell", lambda: case.fit(X * np.nan)),
        ("no observed cell", lambda: fit(weights=0 * X)),
        ("rank must be", lambda: fit(0)),
        ("rank must be", lambda: fit(N + 2)),
        ("rank must be", lambda: fit(2.0)),
        ("weights must be finite and non-negative", lambda: fit(weights=-X)),
        ("weights must have the shape", lambda: fit(weights=np.ones((3, 3)))),
        ("constraint must have one row per object", lambda: fit(constraint=jd.Subspace(BASIS[1:]))),
        ("constraint must be", lambda: fit(constraint=FREE)),
        ("ridge must be", lambda: fit(ridge=-1)),
        ("tol must be", lambda: fit(tol=np.nan)),
        ("max_iter must be", lambda: fit(max_iter=-1)),
        ("has no method 'newton'. Use 'auto'", lambda: fit(method="newton")),
        ("init must be", lambda: fit(init="best")),
        ("init must have", lambda: fit(init=np.ones((N, 3)))),
        ("is the only start", lambda: fit(init=np.eye(N, 2), n_starts=2)),
        ("key must be", lambda: fit(key="a")),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_importing_changes_no_setting_and_loads_no_extra():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxdedicom as jd; jd.dedicom, jd.read_table;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not {'pandas', 'matplotlib', 'openpyxl', 'xlrd'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
