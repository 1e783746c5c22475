"""Does the pattern of letters change along a word? Fit the first, middle and last pairs as a stack."""

import re
from pydoc_data.topics import topics
from string import ascii_lowercase

import jax
import numpy as np

import jaxdedicom as jd


def main():
    jax.config.update("jax_enable_x64", True)
    counts = np.zeros((3, 26, 26))
    for word in re.findall("[a-z]{4,}", " ".join(topics.values()).lower()):
        for at in range(len(word) - 1):
            place = 0 if at == 0 else 2 if at == len(word) - 2 else 1
            counts[place, ascii_lowercase.index(word[at]), ascii_lowercase.index(word[at + 1])] += 1
    shares = counts / counts.sum((1, 2), keepdims=True)
    stack = jd.Table(np.sqrt(shares), labels=ascii_lowercase, slices=("first", "middle", "last"))

    free = jd.rescal(stack, 2, constraint=jd.Nonnegative())
    tied = jd.dedicom3(stack, 2, ridge=1e-3)
    print(free)
    print(f"\nOne R with a weight per dimension and place explains {tied.explained:.2%}:")
    for place, weights in zip(tied.slices, tied.model.D, strict=True):
        print(f"  {place:<7}{np.round(np.asarray(weights), 2)}")
    print(f"\nFitted 'e' -> 'd' in each place: {np.round(np.asarray(free.predict('e', 'd')), 3)}")


if __name__ == "__main__":
    main()
