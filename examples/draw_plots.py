"""Who moves where? Draw the manual's two figures from an invented table of moves between towns.

Usage: python examples/draw_plots.py [FOLDER], where the folder is the current one by default.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxdedicom as jd

TOWNS = ["Farm", "Hamlet", "Village", "Market town", "Mill town", "Port", "Campus", "Capital", "Suburb", "Resort"]


def moves():
    """Make a table in which people move to similar places, and more often down the list than up it."""
    stage = np.radians([0, 10, 22, 36, 47, 60, 70, 80, 93, 108])
    size = np.array([3.0, 4.5, 6, 8, 5.5, 7.5, 4, 10, 8, 5])
    step = stage[None, :] - stage[:, None]
    expected = np.outer(size, size) * (np.cos(step) + 0.45 * np.sin(step)) + 25
    return jd.Table(np.random.default_rng(0).poisson(expected.clip(0)), labels=TOWNS)


def main(folder):
    table = moves()
    fit = jd.gipscal(table, 2)
    print(jd.bimensions(fit))

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), layout="compressed")
    jd.plot.biplot(fit, ax=left)
    jd.plot.bimension(fit, pair=("Village", "Capital"), ax=right)
    figure.savefig(folder / "planes.png", dpi=90, bbox_inches="tight")

    simple = jd.rotate(jd.dedicom(table, 2), "varimax")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 2.8), width_ratios=(1, 3), layout="constrained")
    jd.plot.loadings(simple, ax=left)
    jd.plot.relations(simple, ax=right)
    figure.savefig(folder / "dimensions.png", dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
