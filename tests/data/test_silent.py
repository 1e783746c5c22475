"""Inputs that could be misread, and fits that the data do not determine. Each is read rightly or gets a word."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdedicom as jd

rng = np.random.default_rng(0)
X, W, NAMES = rng.normal(size=(8, 8)) + 3, rng.uniform(0.2, 2, (8, 8)), list("abcdefgh")
ORDER = [3, 0, 7, 1, 6, 2, 5, 4]
FRAME = pd.DataFrame(X, NAMES, NAMES)


def test_array_weights_stay_on_their_cells_of_a_reordered_frame():
    moved, right = FRAME.iloc[:, ORDER], jd.dedicom(X, 1, weights=W)
    for table in (moved, jd.Table(moved)):
        assert jd.dedicom(table, 1, weights=W[:, ORDER]).loss == pytest.approx(float(right.loss))
    assert jd.dedicom(moved, 1, weights=pd.DataFrame(W, NAMES, NAMES)).loss == pytest.approx(float(right.loss))
    assert jd.cross_check(jd.dedicom, moved, 1, weights=W[:, ORDER]).passed


def test_array_weights_follow_each_slice_of_a_stack():
    slices = [FRAME, FRAME.iloc[ORDER, ::-1]]
    problem = jd.make_problem(slices, weights=np.stack([W, W[ORDER, ::-1]]))
    np.testing.assert_array_equal(problem.W, [W, W])
    with pytest.raises(ValueError, match="weights has no labels, and the slices of X differ in order"):
        jd.rescal(slices, 1, weights=W)


def test_rows_keep_their_masks_and_rows_with_other_labels_are_refused():
    masked = np.ma.masked_greater(X, 4)
    assert jd.dedicom(list(masked), 1).loss == jd.dedicom(masked, 1).loss != jd.dedicom(X, 1).loss
    np.testing.assert_array_equal(jd.make_problem([list(masked)] * 2).W, [~masked.mask] * 2)
    with pytest.raises(ValueError, match="Series with different indexes"):
        jd.dedicom([FRAME.loc["a"].iloc[::-1], *(FRAME.loc[name] for name in NAMES[1:])], 1)


def test_a_mask_selects_objects():
    plain, labelled, mask = jd.dedicom(X, 1), jd.dedicom(FRAME, 1), np.arange(8) >= 6
    expected = np.asarray(plain.reconstruct())[6:, 0]
    np.testing.assert_allclose(plain.predict(mask, 0), expected)
    np.testing.assert_allclose(plain.predict(mask.tolist(), 0), expected)
    np.testing.assert_allclose(labelled.predict(pd.Series(mask, NAMES).iloc[ORDER], "a"), expected)
    for call in (lambda: plain.predict(mask[1:], 0), lambda: jax.jit(lambda m: plain.predict(m, 0))(mask)):
        with pytest.raises(ValueError, match=r"source is a .*mask"):
            call()


@pytest.mark.parametrize("name", ["All", "everyone"])
def test_the_margins_of_a_crosstab_are_noticed(name):
    moves = np.random.default_rng(0).choice(list("abcd"), (2, 200))
    with pytest.warns(UserWarning, match=f"'{name}' of X hold the totals"):
        jd.dedicom(pd.crosstab(*moves, margins=True, margins_name=name), 1)
    jd.dedicom(pd.crosstab(*moves).rename(index={"d": "All"}, columns={"d": "All"}), 1)


def test_a_spare_dimension_is_named():
    table = np.outer(X[0], X[0])
    with pytest.warns(UserWarning, match="2 spare dimensions in 3"):
        assert "spare dimensions" in str(jd.dedicom(table, 3))
    with pytest.warns(UserWarning, match="1 spare dimension in 3"):
        jd.dedicom(X - X.T, 3)
    with pytest.warns(UserWarning, match="spare dimension"):
        jd.dedicom(table, 2, diagonal=False, init="random", n_starts=3)
    assert "spare" not in str(jd.dedicom(table, 1))


@pytest.mark.filterwarnings("ignore::jaxdedicom.ConvergenceWarning")
def test_groups_without_observed_cells_are_named():
    same = np.equal.outer(np.arange(8) < 3, np.arange(8) < 3)
    with pytest.warns(UserWarning, match=r"No cell between the groups \('a', 'b', 'c'\), \('d'"):
        jd.dedicom(FRAME.where(same), 1)
    with pytest.warns(UserWarning, match="No cell within either of the groups"):
        jd.dedicom(FRAME, 1, weights=~same)
    same[0, 7] = True
    jd.dedicom(FRAME.where(same), 1)


def test_watching_for_nan_does_not_abort_a_healthy_fit():
    with jax.debug_nans(True), jax.debug_infs(True):
        fit = jd.dedicom(X, 1)
        assert jd.cross_check(jd.dedicom, X, 1, fit=fit).passed
        assert jd.rotate(fit).converged
        assert "CONVERGED" in str(fit)


def test_sharded_rows_do_not_follow_the_callers_array():
    buffer = np.zeros(64 * 64 + 8)
    start = -buffer.ctypes.data % 64 // 8
    table = buffer[start : start + 64 * 64].reshape(64, 64)
    sharded = jd.shard_rows(table, jax.devices()[:1])
    table += 1
    assert not np.asarray(sharded).any()
