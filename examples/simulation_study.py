"""How does noise affect recovery, local optima, and the monotonicity of Takane's algorithm?

Kiers, ten Berge, Takane and de Leeuw (1990) show that Takane's algorithm can raise the loss, and leave open how
often it does. This study plants 16 x 16 tables of rank 3 and runs the algorithm from a rational and from a
random start. It prints a table and draws simulation_study.png.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdedicom as jd

N, RANK = 16, 3
NOISE = np.array([0.1, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0])
STARTS = {"symmetric": "eigenvectors of X + X'", "squares": "eigenvectors of X'X + XX'", "random": "random"}


def trial(inputs, asymmetry):
    """Plant one table, find its best fit, and follow Takane's algorithm from each start."""
    key, noise = inputs
    for_table, for_start = jax.random.split(key)
    X, _, truth = jd.simulate.dedicom(for_table, N, RANK, noise=noise, asymmetry=asymmetry)
    best = jd.dedicom(X, RANK, n_starts=12, tol=1e-5)

    options = {"method": "takane", "n_starts": 1, "key": for_start, "tol": 1e-5, "max_iter": 300}
    runs = [jd.dedicom(X, RANK, init=start, **options) for start in STARTS]
    history, loss, converged = (jnp.stack([getattr(run, k) for run in runs]) for k in ("history", "loss", "converged"))

    total = (X**2).sum()
    return {
        "angle": jnp.degrees(jd.subspace_angles(best, truth)[0]),
        "rose": (jnp.diff(history) > 1e-10 * total).any(1),
        "converged": converged,
        "local": converged & (loss > jnp.minimum(best.loss, loss.min()) + 1e-6 * total),
    }


def draw(found, title):
    """Return the figure; `found` has the noise level on the first axis of each array."""
    figure, axes = plt.subplots(1, 4, figsize=(14, 4.4), layout="constrained")
    low, middle, high = np.quantile(found["angle"], [0.1, 0.5, 0.9], axis=1)
    axes[0].fill_between(NOISE, low, high, color="0.85", label="middle 80%")
    axes[0].plot(NOISE, middle, "o-", color="0.2", label="median")
    axes[0].set(title="Recovery by the best fit", ylabel="largest angle to the truth (degrees)")
    axes[0].legend(frameon=False)
    panels = {
        "Ends in a local optimum": found["local"],
        "Raises the loss at least once": found["rose"],
        "Unconverged after 300 steps": ~found["converged"],
    }
    for ax, (name, events) in zip(axes[1:], panels.items(), strict=True):
        for shares, label, marker in zip(100 * events.mean(1).T, STARTS.values(), "os^", strict=True):
            ax.plot(NOISE, shares, marker=marker, label=label)
        ax.set(title=name, ylabel="% of tables")
    figure.legend(handles=axes[1].lines, title="Takane's start", loc="outside lower center", ncols=3, frameon=False)
    for ax in axes:
        ax.set(xlabel="noise / signal", ylim=(0, None))
        ax.spines[["top", "right"]].set_visible(False)
    figure.suptitle(title)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=10_000, help="in all, shared among the noise levels")
    parser.add_argument("--asymmetry", type=float, default=1.0, help="norm of R's skew part over its symmetric part")
    parser.add_argument("--progress", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("."), help="folder for simulation_study.png")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    noise = np.repeat(NOISE, max(args.tables // len(NOISE), 1))
    keys = jax.random.split(jax.random.key(0), len(noise))
    found = jd.map_in_chunks(trial, (keys, noise), args.asymmetry, chunk_size=500, progress=args.progress)
    found = {name: x.reshape(len(NOISE), -1, *x.shape[1:]) for name, x in found.items()}

    print(f"Percentages of tables, from the starts {' / '.join(STARTS)}")
    print(f"{'noise':>5}{'median angle':>14}{'local optimum':>22}{'loss rose':>22}{'unconverged':>22}")
    for i, level in [*enumerate(NOISE), (slice(None), "all")]:
        events = (x[i].reshape(-1, len(STARTS)) for x in (found["local"], found["rose"], ~found["converged"]))
        cells = (" / ".join(f"{100 * share:4.1f}" for share in x.mean(0)) for x in events)
        print(f"{level:>5}{np.median(found['angle'][i]):>14.1f}" + "".join(f"{cell:>22}" for cell in cells))

    args.out.mkdir(parents=True, exist_ok=True)
    title = f"{len(noise):,} planted {N} x {N} tables of rank {RANK}, asymmetry {args.asymmetry:g}"
    draw(found, title).savefig(args.out / "simulation_study.png", dpi=110)


if __name__ == "__main__":
    main()
