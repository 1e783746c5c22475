"""Which cells drive the asymmetry? Differentiate through a fit, and test the answer by refitting."""

import jax
import jax.numpy as jnp
import numpy as np
from demo import letter_pairs

import jaxdedicom as jd


def asymmetry(X):
    """The skew part's share of the fitted table."""
    R = jd.dedicom(X, 2, n_starts=4).R
    return ((R - R.T) ** 2).sum() / (4 * (R**2).sum())


def main():
    jax.config.update("jax_enable_x64", True)
    table = letter_pairs()
    X, names = jnp.sqrt(table.values), table.labels
    measure = jax.jit(jax.value_and_grad(asymmetry))
    share, slopes = measure(X)
    print(f"The skew part is {share:.3%} of the fit. Changes in percentage points when one cell grows by a tenth:")
    effects = 0.1 * X * slopes
    for cell in np.argsort(-np.abs(effects), axis=None)[:6]:
        i, j = np.unravel_index(cell, X.shape)
        refitted = measure(X.at[i, j].multiply(1.1))[0] - share
        print(f"  {names[i]} -> {names[j]}   derivative {100 * effects[i, j]:+.4f}   refit {100 * refitted:+.4f}")


if __name__ == "__main__":
    main()
