import warnings

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxdedicom as jd

X = jd.Table(np.random.default_rng(3).random((7, 7)), labels=list("abcdefg"))
# A paper's method carries nothing from step to step, so stages must retrace the plain fit exactly.
OPTIONS = {"method": "damped", "n_starts": 3, "key": 1}


def staged(fitter=jd.dedicom, **options):
    return jd.fit_in_stages(fitter, X, 2, every=5, **OPTIONS | options)


def interrupted_at(stage):
    calls = []

    def fitter(*arguments, **options):
        calls.append(options)
        if len(calls) == stage:
            raise KeyboardInterrupt
        return jd.dedicom(*arguments, **options)

    return fitter


@pytest.mark.slow
def test_stages_compile_twice_and_join_into_one_fit(compilations):
    seen = []
    with compilations() as compiled, warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = staged(callback=seen.append)
    assert len([names for names in compiled if "search_program" in str(names)]) <= 2
    n = int(fit.n_iter)
    assert fit.converged
    assert fit.labels == X.labels
    assert [int(stage.n_iter) for stage in seen] == [*range(5, n, 5), n]
    assert np.isnan(fit.history).tolist() == [False] * (n + 1) + [True] * (10_000 - n)
    winner = np.argmin(fit.starts.objective)
    assert (len(fit.starts.status), fit.starts.n_iter[winner], fit.starts.status[winner]) == (3, n, 0)
    with pytest.warns(jd.ConvergenceWarning):
        plain = jd.dedicom(X, 2, method="damped", init=seen[0], max_iter=10)
    np.testing.assert_allclose(fit.history[5:16], plain.history, rtol=1e-12)


@pytest.mark.parametrize(("limit", "lengths"), [(15, [5, 5, 5]), (17, [7, 5, 5]), (3, [3]), (0, [0])])
def test_the_limit_holds_for_all_stages_together_and_warns_once(limit, lengths):
    asked = []

    def fitter(*arguments, max_iter, **options):
        # One compiled length stands in for all.
        asked.append(max_iter)
        fit = jd.dedicom(*arguments, max_iter=5, **options)
        return type(fit)(**vars(fit) | {"n_iter": np.int32(max_iter), "history": np.ones(max_iter + 1)})

    with pytest.warns(jd.ConvergenceWarning, match="iteration limit") as raised:
        fit = staged(fitter, max_iter=limit)
    assert (asked, len(raised)) == (lengths, 1)
    assert (fit.n_iter, fit.status, len(fit.history)) == (limit, jd.Status.MAX_ITER, limit + 1)


def test_an_interrupt_returns_the_last_stage_which_resumes(tmp_path):
    with pytest.warns(jd.ConvergenceWarning, match="interrupted after 10 iterations.*init=fit") as raised:
        fit = staged(interrupted_at(3))
    assert (fit.status, len(raised)) == (jd.Status.MAX_ITER, 1)
    jd.save(fit, tmp_path / "fit")
    resumed, whole = staged(init=jd.load(tmp_path / "fit"), n_starts=None), staged()
    assert resumed.n_iter == whole.n_iter - 10
    np.testing.assert_allclose(resumed.A, whole.A, atol=1e-12)


def test_an_interrupt_before_any_result_is_raised():
    with pytest.raises(KeyboardInterrupt):
        staged(interrupted_at(1))


def test_progress_goes_to_standard_error(capsys):
    fit = staged(progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "iteration 5: explained" in err
    assert f"iteration {fit.n_iter}: explained" in err


@pytest.mark.slow
def test_a_sparse_table_reaches_the_same_fit():
    seen = []
    dense = staged(callback=seen.append)
    sparse = jd.fit_in_stages(jd.dedicom, sp.coo_array(X.values), 2, every=5, method="damped", init=seen[0])
    assert sparse.converged
    assert sparse.n_iter > 5
    assert sparse.loss == pytest.approx(float(dense.loss), rel=1e-10)


def test_misuse_is_named():
    with pytest.raises(ValueError, match="every must be a whole number"):
        jd.fit_in_stages(jd.dedicom, X, 2, every=0)
    with pytest.raises(ValueError, match="call the fitter itself"):
        jax.eval_shape(lambda X: jd.fit_in_stages(jd.dedicom, X, 2, every=5, **OPTIONS), X.values)
