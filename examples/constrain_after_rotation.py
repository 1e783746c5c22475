"""Which loadings can be fixed at zero, and what does that cost?

The route of Kiers and Takane (1993): fit, rotate, threshold, refit, and check that the answer is unique.

    python examples/constrain_after_rotation.py [FILE] [--rank 3] [--threshold 0.2]
"""

import argparse

import jax
import numpy as np

import jaxdedicom as jd


def made_up_switches():
    """Simulate how often people switch between nine drinks, which form three groups with one drink in two."""
    drinks = ["espresso", "filter", "latte", "black tea", "green tea", "iced tea", "cola", "lemonade", "juice"]
    shares = np.zeros((9, 3))
    shares[0:3, 0], shares[3:6, 1], shares[5:9, 2] = [0.3, 0.4, 0.3], [0.45, 0.3, 0.25], [0.2, 0.35, 0.2, 0.25]
    between_groups = np.array([[3000, 900, 200], [300, 2000, 700], [600, 100, 1500]])
    return jd.Table(np.random.default_rng(0).poisson(shares @ between_groups @ shares.T), labels=drinks)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a square table; by default a simulated one")
    parser.add_argument("--rank", type=int, default=3)
    parser.add_argument("--threshold", type=float, default=0.2, help="smaller rotated loadings are fixed at zero")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    table = jd.read_table(options.file) if options.file else made_up_switches()

    rotated = jd.rotate(jd.dedicom(table, options.rank), "varimax")
    print("Unconstrained, after varimax", rotated, sep="\n", end="\n\n")

    pattern = jd.Pattern.from_fit(rotated, options.threshold)
    print("The pattern, before fitting:", jd.uniqueness(pattern), end="\n\n")

    constrained = jd.dedicom(table, options.rank, constraint=pattern)
    # With columns that sum to one, R counts the switches between the groups.
    print("Constrained, with unit sums", jd.normalize(constrained, "unit_sum"), sep="\n", end="\n\n")
    print("The fit:", jd.uniqueness(constrained), end="\n\n")

    print(
        f"With {(~pattern.free).sum()} of {pattern.free.size} loadings fixed at zero, the model explains "
        f"{constrained.explained:.2%} against {rotated.explained:.2%}."
    )


if __name__ == "__main__":
    main()
