"""Can a fit predict cells that it never saw? Hide a fifth of the letter table, and the diagonal, and compare."""

import jax
import numpy as np
from demo import letter_pairs

import jaxdedicom as jd


def main():
    jax.config.update("jax_enable_x64", True)
    X = np.sqrt(letter_pairs().values)
    hidden = (np.random.default_rng(0).uniform(size=X.shape) < 0.2) & ~np.eye(26, dtype=bool)

    def error(predicted):
        return np.sqrt(((X - predicted)[hidden] ** 2).mean())

    print(f"Root mean square error in {hidden.sum()} hidden cells")
    print(f"  the mean of the others  {error(X[~hidden].mean()):.2f}")
    for name, fitter in (("dedicom", jd.dedicom), ("dual_domain", jd.dual_domain)):
        for ridge in (0.0, 0.05):
            fit = fitter(np.where(hidden, np.nan, X), 2, diagonal=False, ridge=ridge)
            print(f"  {name:<11} ridge {ridge:<5} {error(fit.reconstruct()):.2f}   explains {fit.explained:.1%}")


if __name__ == "__main__":
    main()
