"""Run by test_large.py in a process of its own, since the number of devices is fixed when JAX starts."""

import re

import jax
import numpy as np
import scipy.sparse as sp

import jaxdedicom as jd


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


if __name__ == "__main__":
    main()
