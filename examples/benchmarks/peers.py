"""The benchmark tables, and what a careful user would run instead of jaxdedicom.

Every solver stops on the same measure of stationarity as the library, so all are timed to one accuracy.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh
from scipy.special import xlogy
from threadpoolctl import ThreadpoolController

# NumPy and SciPy each bring a BLAS, and their idle threads would fight for the cores at every L-BFGS step.
_POOLS = ThreadpoolController()
_SCIPY_BLAS = _POOLS.select(filepath=[x["filepath"] for x in _POOLS.info() if "scipy.libs" in x["filepath"]])


def planted(seed, n, rank, noise, batch=()):
    """A random DEDICOM table plus Gaussian noise of `noise` times its standard deviation."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((*batch, n, rank))
    R = rng.standard_normal((*batch, rank, rank)) + 2 * np.eye(rank)
    X = A @ R @ np.swapaxes(A, -1, -2)
    return X + noise * X.std((-2, -1), keepdims=True) * rng.standard_normal(X.shape)


def planted_counts(seed, n, rank, batch=()):
    """Poisson counts of about 50, with effects and a symmetric term, and with zeros on the diagonal."""
    rng = np.random.default_rng(seed)
    A, sizes = rng.normal(0, 0.5, (*batch, n, rank)), rng.normal(2, 0.5, (2, *batch, n))
    eta = sizes[0][..., None] + sizes[1][..., None, :] + A @ np.swapaxes(A, -1, -2)
    return rng.poisson(np.exp(eta)) * (1 - np.eye(n))


def squares(X):
    return float(X.multiply(X).sum() if hasattr(X, "multiply") else np.vdot(X, X))


def explained(X, A):
    A = np.linalg.qr(np.asarray(A, float))[0]
    return float(((A.T @ (X @ A)) ** 2).sum() / squares(X))


def rational_start(X, rank):
    n = X.shape[0]
    if n <= 200:
        return np.linalg.eigh(X.T @ X + X @ X.T)[1][:, -rank:]
    both = LinearOperator((n, n), lambda v: X.T @ (X @ v) + X @ (X.T @ v), dtype=float)
    with _SCIPY_BLAS.limit(limits=1):
        return eigsh(both, rank, tol=1e-2, v0=np.ones(n))[1]


def numpy_takane(X, rank, tol, start=None):
    """Modified Takane (1990)."""
    A = rational_start(X, rank) if start is None else start
    Y = X @ A
    for _ in range(5000):
        R = A.T @ Y
        G = Y @ R.T + (A.T @ X).T @ R
        f = (R * R).sum()
        if np.linalg.norm(G - A @ (A.T @ G)) < tol * f:
            break
        B = np.linalg.qr(G)[0]
        Y = X @ B
        if ((B.T @ Y) ** 2).sum() < f * (1 - 1e-14):
            B = np.linalg.qr(G + 2 * np.sqrt(squares(X)) * np.linalg.norm(R, 2) * A)[0]
            Y = X @ B
        A = B
    return A


def numpy_multistart(X, rank, tol, n_starts):
    """Return the best share that modified Takane explains from the rational start and from random ones."""
    rng = np.random.default_rng(0)
    starts = [None, *np.linalg.qr(rng.standard_normal((n_starts - 1, len(X), rank)))[0]]
    return max(explained(X, numpy_takane(X, rank, tol, start)) for start in starts)


def pymanopt_cg(X, rank, tol):
    """Conjugate gradients on the Grassmann manifold."""
    import pymanopt

    start = rational_start(X, rank)
    scale = ((start.T @ (X @ start)) ** 2).sum()
    manifold = pymanopt.manifolds.Grassmann(*start.shape)

    @pymanopt.function.numpy(manifold)
    def cost(A):
        return -((A.T @ (X @ A)) ** 2).sum() / scale

    @pymanopt.function.numpy(manifold)
    def gradient(A):
        Y = X @ A
        R = A.T @ Y
        return -2 * (Y @ R.T + (A.T @ X).T @ R) / scale

    solver = pymanopt.optimizers.ConjugateGradient(verbosity=0, min_gradient_norm=2 * tol, max_iterations=3000)
    return solver.run(pymanopt.Problem(manifold, cost, euclidean_gradient=gradient), initial_point=start).point


def numpy_imputation(X, observed, A, tol, tuned=True):
    """Takane's step on a table whose holes are refilled from the model; `observed` None is all but the diagonal.

    The plain version forms the fitted table at each step, and the tuned one only its holes.
    """
    X = X.copy()
    holes = np.diag_indices(len(X)) if observed is None else np.nonzero(~observed)
    X[holes] = 0
    total = squares(X)
    R = A.T @ X @ A
    for _ in range(2000):
        X[holes] = filled = ((A @ R)[holes[0]] * A[holes[1]]).sum(1) if tuned else (A @ R @ A.T)[holes]
        Y = X @ A
        new = A.T @ Y
        G = Y @ new.T + (A.T @ X).T @ new
        f = (new * new).sum()
        loss, drift = total + filled @ filled - f, ((new - R) ** 2).sum() * f
        if ((G - A @ (A.T @ G)) ** 2).sum() + drift < (tol * f) ** 2:
            break
        A = np.linalg.qr(G)[0]
        R = A.T @ (X @ A)
    return 1 - loss / total


def _lbfgs(evaluate, start, tol):
    """Run SciPy's L-BFGS until `evaluate`, which returns the loss, its gradient and stationarity, says to stop."""
    latest = [np.inf]

    def function(theta):
        loss, gradient, latest[0] = evaluate(theta)
        return loss, gradient

    def stop(_):
        if latest[0] < tol:
            raise StopIteration

    options = {"maxiter": 2000, "ftol": 0, "gtol": 0}
    with _SCIPY_BLAS.limit(limits=1):
        return 1 - minimize(function, start, jac=True, method="L-BFGS-B", callback=stop, options=options).fun


def scipy_dedicom(X, A, tol, observed=None, diagonal=True, free=None):
    """L-BFGS with a hand-written gradient. Without scattered holes it never forms the residuals."""
    n, p = A.shape
    X = X.copy() if observed is None else np.where(observed, X, 0)
    if not diagonal:
        np.fill_diagonal(X, 0)
    X /= np.sqrt(squares(X))

    def evaluate(theta):
        R, A = theta[: p * p].reshape(p, p), theta[p * p :].reshape(n, p)
        AR, G = A @ R, A.T @ A
        if observed is not None:
            E = observed * (AR @ A.T) - X
            loss, EA, EtA = np.vdot(E, E), E @ A, E.T @ A
        else:
            XA, own = X @ A, 0 if diagonal else (AR * A).sum(1, keepdims=True) * A
            EA, EtA = AR @ G - XA - own, A @ (R.T @ G) - (A.T @ X).T - own
            loss = 1 + np.vdot(EA - XA, AR)
        gA, gR = EA @ R.T + EtA @ R, A.T @ EA
        gA = gA if free is None else gA * free
        sizes, fitted = np.diag(G), max(1 - loss, 1e-12)
        measure = np.sqrt((gA**2 * sizes).sum() + fitted * (gR**2 / np.outer(sizes, sizes)).sum()) / fitted
        return loss, 2 * np.concatenate([gR.ravel(), gA.ravel()]), measure

    back = np.linalg.pinv(A)
    return _lbfgs(evaluate, np.concatenate([(back @ X @ back.T).ravel(), A.ravel()]), tol)


def scipy_gipscal(X, A, tol):
    """L-BFGS with a hand-written gradient, for an even rank and a constant."""
    n, p = A.shape
    norm = np.sqrt(squares(X))
    X, A, first = X / norm, A / np.sqrt(norm), np.arange(0, p, 2)
    mass = X.sum()

    def evaluate(theta):
        c, A, R = theta[0] / n, theta[1 + p // 2 :].reshape(n, p), np.eye(p)
        R[first, first + 1], R[first + 1, first] = theta[1 : 1 + p // 2], -theta[1 : 1 + p // 2]
        AR, G, sums, XA = A @ R, A.T @ A, A.sum(0), X @ A
        EA, EtA = AR @ G + c * sums - XA, A @ (R.T @ G) + c * sums - (A.T @ X).T
        gc = sums @ sums + c * n * n - mass
        loss = 1 + np.vdot(EA - XA, AR) + c * (gc - mass)
        gA, gR = EA @ R.T + EtA @ R, A.T @ EA
        gd, sizes, fitted = (gR - gR.T)[first, first + 1], np.diag(G), max(1 - loss, 1e-12)
        linear = (gc / n) ** 2 + (gd**2 / (2 * sizes[first] * sizes[first + 1])).sum()
        measure = np.sqrt((gA**2 * sizes).sum() + fitted * linear) / fitted
        return loss, 2 * np.concatenate([[gc / n], gd, gA.ravel()]), measure

    return _lbfgs(evaluate, np.concatenate([np.zeros(1 + p // 2), A.ravel()]), tol)


def scipy_poisson(X, rank, goal, two_sides=False, scaled=True):
    """Return the deviance at which L-BFGS stops, with both effects and no diagonal, from a spectral start."""
    n, off = len(X), 1 - np.eye(len(X))
    rows, columns = X.sum(1), X.sum(0)
    effects = np.log(rows), np.log(columns / X.sum())
    residuals = off * (np.log(X + 0.5) - effects[0][:, None] - effects[1])
    residuals -= residuals.mean(0) + residuals.mean(1, keepdims=True) - residuals.mean()
    U, sizes, Vt = np.linalg.svd(residuals if two_sides else (residuals + residuals.T) / 2)
    start = [*effects, *((side[:, :rank] * sizes[:rank] ** 0.5).T for side in (U, Vt.T)[: 1 + two_sides])]
    # Measuring each parameter by the root of its object's margin takes a careful user most of the way to scoring.
    units = np.vstack([rows, columns, *[rows] * rank, *[columns] * (rank * two_sides)]) ** (-0.5 * scaled)
    constant = (xlogy(X, X) - X).sum()

    def deviance(z):
        theta = z.reshape(-1, n) * units
        A, B = theta[2 : 2 + rank], theta[-rank:]
        eta = theta[0][:, None] + theta[1] + A.T @ B
        means = off * np.exp(eta)
        E = means - X
        sides = [B @ E.T, A @ E] if two_sides else [A @ (E + E.T)]
        gradient = np.vstack([E.sum(1), E.sum(0), *sides])
        return 2 * (constant + means.sum() - np.vdot(X, eta)), 2 * (gradient * units).ravel()

    def stop_at_goal(intermediate_result):
        if intermediate_result.fun <= goal:
            raise StopIteration

    options = {"maxiter": 20_000, "maxfun": 40_000, "ftol": 0, "gtol": 0}
    z = (np.vstack(start) / units).ravel()
    return minimize(deviance, z, jac=True, method="L-BFGS-B", callback=stop_at_goal, options=options).fun


def numpy_rescal(X, rank, change=1e-6):
    """RESCAL-ALS with batched products and orthonormal loadings; stops when the explained share settles."""
    S, total, before = X.sum(0), squares(X), 0
    values, vectors = np.linalg.eigh(S + S.T)
    A = vectors[:, np.argsort(-np.abs(values))[:rank]]
    for _ in range(500):
        XA, AtX = (X.reshape(-1, len(A)) @ A).reshape(len(X), -1, rank), A.T @ X
        R = A.T @ XA
        share = np.vdot(R, R) / total
        if abs(share - before) < change:
            break
        # The normal equations' matrix only mixes the columns, which the orthonormalisation undoes.
        G = np.tensordot(XA, R, ((0, 2), (0, 2))) + np.tensordot(AtX, R, ((0, 1), (0, 1)))
        A, before = np.linalg.qr(G)[0], share
    return A @ R @ A.T


def package_rescal(X, rank, tries=5):
    """The `rescal` package from PyPI, at its default accuracy."""
    from scipy.sparse import csr_matrix

    np.float = float  # Version 0.4 predates NumPy's removal of this alias.
    from rescal import rescal_als

    try:
        A, R = rescal_als([csr_matrix(part) for part in X], rank, lambda_A=0, lambda_R=0)[:2]
    except ArpackError:
        # Its eigenvector start begins at random, and sometimes fails on tied eigenvalues.
        if tries == 1:
            raise
        return package_rescal(X, rank, tries - 1)
    return A @ np.array(R) @ A.T


def scipy_rescal_step(slices, transposes, A):
    """One iteration of RESCAL-ALS on sparse slices, with orthonormal loadings, which spare it every solve."""
    G = np.zeros_like(A)
    for X, Xt in zip(slices, transposes, strict=True):
        XA = X @ A
        R = A.T @ XA
        G += XA @ R.T + (Xt @ A) @ R
    return np.linalg.qr(G)[0]


def numpy_varimax(A, tol=1e-8):
    """The usual SVD iteration with Kaiser's normalisation, from one start."""
    L, T, before = A / np.linalg.norm(A, axis=1, keepdims=True), np.eye(A.shape[1]), 0
    for _ in range(500):
        Z = L @ T
        U, sizes, Vt = np.linalg.svd(L.T @ (Z**3 - Z * (Z**2).mean(0)))
        T = U @ Vt
        if sizes.sum() < before * (1 + tol):
            break
        before = sizes.sum()
    return A @ T


def numpy_recovery(seed, n, rank, noise, tol):
    """Plant a table as `simulate.dedicom` does, fit, rotate and align; return the mean congruence with the truth."""
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((n, rank)) * np.where(np.arange(n)[:, None] * rank // n == np.arange(rank), 1, 0.3)
    G = rng.standard_normal((rank, rank))
    S, K = np.eye(rank) + (G + G.T) / (4 * rank**0.5), G - G.T
    X = truth @ (S + 0.5 * np.linalg.norm(S) / np.linalg.norm(K) * K) @ truth.T
    A = numpy_varimax(numpy_takane(X + noise * X.std() * rng.standard_normal((n, n)), rank, tol))
    A = A @ np.linalg.lstsq(A, truth)[0]
    return ((A * truth).sum(0) / np.linalg.norm(A, axis=0) / np.linalg.norm(truth, axis=0)).mean()
