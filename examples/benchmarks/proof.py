"""Time `jd.certify` on real tables, beside a proof that takes a whole eigendecomposition for each multiplier.

--peer names a Python file with a function `margin(X, A)`, which gets a stack of norm one and is positive for a proof.
"""

import argparse
import resource
import runpy
from functools import partial
from pathlib import Path

import jax
import numpy as np
from peers import planted
from run import in_turns

import jaxdedicom as jd

CASES = [("morse_rothkopf", 1, (2, 3, 4)), ("us_state_migration_2016", 0.5, (2, 4)), ("erasmus_2012", 1, (4,))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="folder with the real tables")
    parser.add_argument("--peer", type=Path, help="without it, only the library is timed")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    margin = args.peer and runpy.run_path(str(args.peer))["margin"]
    for name, power, ranks in CASES:
        X = np.nan_to_num(jd.read_table(args.data / f"{name}.csv").values) ** power
        for rank in ranks:
            fit = jd.dedicom(X, rank)
            runs = {"plain": partial(jd.certify, fit, X), "jit": partial(jax.jit(jd.certify), fit, X)}
            if margin:
                runs["peer"] = partial(margin, X[None] / np.linalg.norm(X), np.asarray(fit.A))
            runs["jit"]()  # A first call that compiles for long would not be repeated.
            results = in_turns(runs, rounds=2)
            cells = [f"{name}, rank {rank}: proven {results['plain'][0].proven}"]
            for kind, (_, seconds) in results.items():
                ratio = f" ({results['peer'][1] / seconds:.1f}x)" if margin and kind != "peer" else ""
                cells.append(f"{kind} {1000 * seconds:.0f} ms{ratio}")
            print(", ".join(cells), flush=True)
    X = planted(0, 100, 4, 0.5)
    fit = jd.dedicom(X, 4)
    for kind, certify in (("plain", jd.certify), ("jit", jax.jit(jd.certify))):
        jax.block_until_ready(certify(fit, X))
        proof, seconds = in_turns({kind: partial(certify, fit, X)}, rounds=2)[kind]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"100 objects, {kind}: proven {proof.proven}, {seconds:.1f} s, peak of the process {peak:.2f} GiB")


if __name__ == "__main__":
    main()
