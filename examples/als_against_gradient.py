"""Does every least-squares method of every model end where the gradient fit of the same loss does?"""

import argparse

import jax
import numpy as np

import jaxdedicom as jd

METHODS = {
    "dedicom": ["takane", "damped", "modified", "harshman", "implicit", "columnwise", "rowwise"],
    "skew_dedicom": ["rowwise", "columnwise"],
    "gipscal": ["rowwise"],
    "escoufier_grorud": ["rowwise"],
    "biased_dedicom": ["harshman", "implicit"],
    "dual_domain": ["rowwise"],
    "minres": ["rowwise", "columnwise", "modified"],
    "dedicom3": ["columnwise"],
    "rescal": ["implicit", "takane", "columnwise", "rowwise"],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="all by default")
    models = parser.parse_args().models or METHODS
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    A = rng.normal(size=(12, 2)) * np.array([[[1.0, 0.4]], [[0.5, 1.2]], [[1.0, 1.0]]])
    stack = A @ np.array([[2.0, 1.2], [-0.6, 1.5]]) @ A.swapaxes(1, 2) + rng.normal(scale=0.2, size=(3, 12, 12))
    tables = {"rescal": stack, "dedicom3": stack, "minres": stack[2] + stack[2].T + 3 * np.eye(12)}
    # A few holes, so that no model has a closed form.
    weights = 1 - np.eye(12, k=3) - np.eye(12, k=-3)

    print(
        f"{'model':<18}{'method':<12}{'status':<11}{'steps':>6}{'explained':>12}{'less gradient':>15}{'worst rise':>12}"
    )
    for model in models:
        fitter, X = getattr(jd, model), tables.get(model, stack[2])
        fits = [fitter(X, 2, weights=weights, method=m, n_starts=1) for m in ("gradient", "auto", *METHODS[model])]
        for fit in fits:
            rise = np.nanmax(np.diff(fit.history), initial=0) / fit.total
            print(
                f"{model:<18}{fit.method:<12}{jd.Status(int(fit.status)).name:<11}{int(fit.n_iter):>6}"
                f"{fit.explained:>12.8f}{fit.explained - fits[0].explained:>15.0e}{rise:>12.0e}"
            )


if __name__ == "__main__":
    main()
