"""Run by test_large.py in a process of its own, since the number of devices is fixed when JAX starts."""

import re

import jax
import numpy as np
import scipy.sparse as sp

import jaxdedicom as jd
from jaxdedicom.data.storage import choice
from jaxdedicom.fitting import recount


def main():
    jax.config.update("jax_enable_x64", True)
    assert jax.device_count() == 4
    n, rng = 600, np.random.default_rng(0)
    A = rng.uniform(size=(n, 2)) ** 3
    X = (rng.uniform(size=(n, n)) < A @ [[0.5, 0.3], [0.0, 0.4]] @ A.T) * 1.0
    dense, listed = jd.shard_rows(X), jd.shard_rows(sp.csr_array(X))
    assert {shard.data.shape for shard in dense.addressable_shards} == {(n // 4, n)}
    assert max(len(shard.data) for shard in listed.data.addressable_shards) < 0.3 * X.sum()
    for diagonal, tables in ((True, [dense]), (False, [dense, listed])):
        fit = jax.jit(lambda X, diagonal=diagonal: jd.dedicom(X, 2, n_starts=1, diagonal=diagonal))
        expected = fit(X)
        for table in tables:
            compiled = fit.lower(table).compile()
            assert not re.search(rf"\[{n},{n}\]|\[{n * n}\]", compiled.as_text())
            np.testing.assert_allclose(compiled(table).A, expected.A, atol=1e-7)
    # jax.make_mesh gives explicit axes, under which the table's sharding is part of its type.
    explicit = jax.device_put(X, jax.NamedSharding(jax.make_mesh((4,), ("rows",)), jax.P("rows")))
    np.testing.assert_allclose(jd.dedicom(explicit, 2, n_starts=1, diagonal=False).A, expected.A, atol=1e-7)
    weighted(X)
    batches()


def weighted(X):
    # With these limits the table is treated as one that is too large to copy, or to count its df from a Jacobian.
    choice.UNCACHED = recount.MOST_PARAMETERS = 0
    W, options = np.random.default_rng(1).uniform(size=X.shape), {"n_starts": 1, "diagonal": False}
    fit = jax.jit(lambda X, W: jd.dedicom(X, 2, weights=W, **options))
    compiled = fit.lower(jd.shard_rows(X), jd.shard_rows(W)).compile()
    assert not re.search(rf"\[{len(X)},{len(X)}\]", compiled.as_text())
    assert compiled.memory_analysis().temp_size_in_bytes < 2 * X.nbytes / 4
    expected = jd.dedicom(X, 2, weights=W, **options)
    for found in (compiled(jd.shard_rows(X), jd.shard_rows(W)), jd.dedicom(jd.shard_rows(X), 2, weights=W, **options)):
        np.testing.assert_allclose(found.A, expected.A, atol=1e-7)


def batches():
    tables = np.random.default_rng(2).uniform(size=(8, 9, 9))
    rotated = jax.vmap(lambda X: jd.rotate(jd.dedicom(X, 3, n_starts=2)).A)
    expected = jax.jit(rotated)(tables)
    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("tables",), axis_types=(kind,))
        sharded = jax.device_put(tables, jax.NamedSharding(mesh, jax.P("tables")))
        compiled = jax.jit(rotated).lower(sharded).compile()
        assert not re.search("all-gather|all-reduce|all-to-all", compiled.as_text())
        np.testing.assert_allclose(compiled(sharded), expected, atol=1e-7)

    def on_each_device(function):
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=jax.P("tables"), out_specs=jax.P("tables")))

    np.testing.assert_allclose(on_each_device(rotated)(sharded), expected, atol=1e-7)
    # A sum over the devices would mix the tables. JAX adds one to a derivative in anything that is not marked.
    for function in (
        lambda X: jd.gipscal(X, 3, loss="poisson", n_starts=2),
        lambda X: jd.biased_dedicom(X, 2, side="data", init=tables[0, :, :2]),
        lambda X: jd.dedicom3([X, X.T], 2, weights=tables[0], n_starts=2),
        jax.grad(lambda X: jd.rotate(jd.dedicom(X, 2, n_starts=1)).R[0, 1]),
    ):
        assert "all_reduce" not in on_each_device(jax.vmap(function)).lower(sharded).as_text()


if __name__ == "__main__":
    main()
