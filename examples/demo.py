"""Which letter follows which in English? Two dimensions pull vowels and consonants apart."""

import argparse
import re
from pathlib import Path
from pydoc_data.topics import topics
from string import ascii_lowercase

import jax
import numpy as np

import jaxdedicom as jd


def letter_pairs():
    """Count the neighbouring letters in the words of Python's own reference manual."""
    counts = np.zeros((26, 26))
    for first, second in re.findall("(?=([a-z])([a-z]))", " ".join(topics.values()).lower()):
        counts[ascii_lowercase.index(first), ascii_lowercase.index(second)] += 1
    return jd.Table(counts, labels=ascii_lowercase)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("."), help="folder for letters.png")
    out = parser.parse_args().out
    jax.config.update("jax_enable_x64", True)

    table = jd.sqrt_transform(letter_pairs())
    check = jd.cross_check(jd.dedicom, table, 2)
    fit = jd.rotate(check.fit, "varimax")
    print(fit, check, sep="\n\n")

    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.4), width_ratios=(1, 1), layout="constrained")
    jd.plot.loadings(fit, ax=left)
    jd.plot.relations(fit, ax=right)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "letters.png", dpi=90)
    print(f"\nThe plot is in {out / 'letters.png'}.")


if __name__ == "__main__":
    main()
