"""Picking fits from a batch, and its figures as a DataFrame."""

import jax
import numpy as np
import pytest

import jaxdedicom as jd


@pytest.fixture(scope="module")
def singles():
    return [jd.dedicom(jd.Table(np.diag([5.0 + i, 3, 1]), list("abc")), 2) for i in range(6)]


@pytest.fixture(scope="module")
def fits(singles):
    return jax.tree.map(lambda *members: np.stack(members), *singles)


def nested(fits):
    return jax.tree.map(lambda x: x.reshape(2, 3, *x.shape[1:]), fits)


def test_a_member_is_the_single_fit(fits, singles):
    for picked in (fits[4], fits[-2], nested(fits)[1, 1], nested(fits)[..., 1][1], jax.device_put(fits)[np.int64(4)]):
        assert str(picked) == str(singles[4])


def test_several_are_picked_as_from_an_array(fits):
    strengths = 5.0 + np.arange(6)
    for index in (slice(1, 5, 2), [3, 0], strengths > 8):
        np.testing.assert_allclose(fits[index].R[:, 0, 0], strengths[index])
    assert jax.jit(lambda i: fits[i].R[0, 0])(3) == pytest.approx(8)


def test_what_is_not_in_the_batch_is_refused(fits):
    for index in (6, (0, 0), "A"):
        with pytest.raises(IndexError):
            jax.device_put(fits)[index]
    with pytest.raises(TypeError, match="one fit"):
        fits[0][0]
    with pytest.raises(ValueError, match=r"Pick one with fits\[i\]"):
        jd.to_frames(fits)
    assert not np.iterable(fits[0])


def test_compare_gives_a_row_for_each_member(fits, singles):
    frame = jd.compare(fits)
    np.testing.assert_allclose(frame["explained"], [1 - 1 / ((5 + i) ** 2 + 10) for i in range(6)])
    assert frame.iloc[[2]].equals(jd.compare({2: singles[2]}))
    assert jd.compare(nested(fits)).loc[1, 2].equals(frame.loc[5])


def test_compare_keeps_and_counts_the_members_that_did_not_converge(fits):
    failed = jax.tree.map(np.copy, fits)
    failed.status[[1, 4]] = jd.Status.MAX_ITER, jd.Status.INVALID_INPUT
    with pytest.warns(UserWarning, match="2 of the 6 fits did not converge"):
        assert jd.compare(failed)["converged"].tolist() == [1, 0, 1, 1, 0, 1]
