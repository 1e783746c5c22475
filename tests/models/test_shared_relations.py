"""`rescal` with equal or proportional relations."""

import json

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxdedicom as jd
from jaxdedicom.cli.main import main

rng = np.random.default_rng(0)
N, SLICES = 8, ("early", "$5-$10", "late")
A, R, STRENGTHS = rng.normal(size=(N, 2)), np.array([[2.0, 1], [-0.5, 1]]), np.array([1, -0.5, 2])
X = STRENGTHS[:, None, None] * (A @ R @ A.T)
NOISY = X + rng.normal(scale=0.2, size=X.shape)
PROPORTIONAL = {"relations": "proportional"}
UNIDIFF = PROPORTIONAL | {"loss": "poisson"}


def long(test):
    return pytest.mark.slow(pytest.mark.full(test))


@pytest.fixture(scope="module")
def erikson(real):
    return real("threeway_mobility_erikson")


@pytest.fixture(scope="module")
def fit():
    return jd.rescal(jd.Table(NOISY, slices=SLICES), 2, **PROPORTIONAL)


def test_relations_must_be_one_of_three():
    with pytest.raises(ValueError, match=r"relations must be .*'proportional'"):
        jd.rescal(X, 2, relations="unidiff")


@long
@pytest.mark.parametrize(
    ("relations", "deviance", "df", "strengths"),
    [("equal", 212.71647, 128, [1, 1, 1]), ("proportional", 186.61852, 126, [1, 1.104614, 0.834421])],
)
def test_full_rank_gives_what_gnm_does_for_constant_fluidity_and_unidiff(erikson, relations, deviance, df, strengths):
    fit = jd.rescal(erikson, 8, relations=relations, loss="poisson")
    assert (fit.converged, fit.df) == (True, df)
    np.testing.assert_allclose([fit.loss, *fit.starts.objective], deviance, atol=1e-5)
    np.testing.assert_allclose(fit.model.strengths, strengths, atol=1e-6)
    assert fit.starts.n_iter.max() < 100


@long
@pytest.mark.filterwarnings("ignore:.*spare dimension")
def test_parameters_that_one_table_has_no_cells_for_are_not_counted(erikson):
    assert jd.rescal(erikson, 9, n_starts=1, **UNIDIFF).df == 126
    # Each slice has 72 cells and 17 effects, which leaves 55 associations to share. There are two strengths.
    assert jd.rescal(erikson, 8, n_starts=1, diagonal=False, **UNIDIFF).df == 3 * 55 - 55 - 2


@long
def test_the_errors_of_unidiff_are_those_of_its_information_matrix(erikson):
    report = jd.intervals(jd.rescal, erikson, 8, dispersion=1, n_starts=1, **UNIDIFF)
    fit, eye, ones = report.fit, np.eye(9), np.ones((9, 1))
    association, contrasts = np.asarray(fit.A @ fit.R @ fit.A.T).reshape(-1, 1), eye[:, 1:]
    J = np.hstack(
        [
            np.kron(np.eye(3)[:, 1:], association),
            np.kron(np.asarray(fit.model.strengths)[:, None], np.kron(contrasts, contrasts)),
            np.kron(np.eye(3), np.hstack([np.kron(eye, ones), np.kron(ones, contrasts)])),
        ]
    )
    covariance = np.linalg.inv(J.T @ (np.asarray(fit.reconstruct()).reshape(-1, 1) * J))
    np.testing.assert_allclose(report.standard_error["strengths"], [0, *np.diag(covariance)[:2] ** 0.5], rtol=1e-5)


@long
def test_equal_relations_are_dedicom_of_the_mean_table():
    equal, of_mean = jd.rescal(abs(NOISY), 2, relations="equal"), jd.dedicom(abs(NOISY).mean(0), 2)
    np.testing.assert_allclose(equal.A, of_mean.A, atol=1e-6)
    np.testing.assert_allclose(equal.R, of_mean.R, atol=1e-5)
    assert (equal.model.strengths.tolist(), equal.df) == ([1, 1, 1], 3 * N * N - 2 * N)


@long
@pytest.mark.parametrize("method", ["auto", "implicit", "columnwise", "rowwise", "gradient"])
def test_every_method_reaches_the_same_fit(method, fit):
    found = jd.rescal(NOISY, 2, method=method, n_starts=1, **PROPORTIONAL)
    assert found.loss == pytest.approx(float(fit.loss), rel=1e-9)
    np.testing.assert_allclose(found.model.strengths, STRENGTHS, atol=0.05)


@long
def test_a_sparse_stack_gives_the_fit_of_the_dense_one():
    thinned = np.where(abs(NOISY) > 1, NOISY, 0)
    dense, sparse = (jd.rescal(T, 2, **PROPORTIONAL) for T in (thinned, [sp.csr_array(T) for T in thinned]))
    np.testing.assert_allclose(sparse.reconstruct(), dense.reconstruct(), atol=1e-5)


@long
@pytest.mark.parametrize("nothing", [0, np.nan])
def test_a_first_slice_without_relations_gives_its_place_to_the_next(nothing):
    table = jd.Table(np.concatenate([np.full((1, N, N), nothing), X[1:]]), slices=SLICES)
    with pytest.warns(UserWarning, match=r"strengths are relative to '\$5-\$10'"):
        fit = jd.rescal(table, 2, **PROPORTIONAL)
    np.testing.assert_allclose(fit.model.strengths, [0, 1, -4], atol=1e-7)


@long
@pytest.mark.filterwarnings("ignore:.*(differ in dispersion|errors='pairs')")
def test_intervals_keep_that_reference_and_doubt_a_weak_one():
    empty_first = np.concatenate([0 * X[:1], NOISY[1:]])
    with pytest.warns(UserWarning, match="relative to 1"):
        report = jd.intervals(jd.rescal, empty_first, 2, **PROPORTIONAL)
    assert report.standard_error["strengths"][1] == 0
    assert 0 < report.standard_error["strengths"][0] < 0.05
    with pytest.warns(UserWarning, match="Put a stronger slice first"):
        jd.intervals(jd.rescal, np.concatenate([(NOISY - X)[:1], NOISY[1:]]), 2, **PROPORTIONAL)


@long
def test_the_bootstrap_and_the_information_agree_and_are_drawn(fit):
    table = jd.Table(NOISY, slices=SLICES)
    analytic, resampled = (how(jd.rescal, table, 2, **PROPORTIONAL) for how in (jd.intervals, jd.bootstrap))
    np.testing.assert_allclose(resampled.standard_error["strengths"], analytic.standard_error["strengths"], rtol=0.25)
    for report in (analytic, resampled):
        limits = np.c_[report.lower["strengths"], report.upper["strengths"]]
        assert ((limits[:, 0] <= STRENGTHS) & (limits[:, 1] >= STRENGTHS)).all()
        np.testing.assert_allclose(report.to_frame().loc["strengths"][["lower", "upper"]], limits)
        for draw in (jd.plot.strengths, jd.plot.slice_weights):
            ax = draw(report)
            np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], limits)
            assert [(tick.get_text(), tick.get_parse_math()) for tick in ax.get_xticklabels()] == [
                (name, False) for name in SLICES
            ]


@long
def test_changes_of_form_keep_the_table_and_the_strengths(fit, tmp_path):
    jd.save(fit, tmp_path / "fit.npz")
    changed = [jd.rotate(fit, "promax"), jd.normalize(fit, "unit_sum"), jd.align(fit, A), jd.load(tmp_path / "fit.npz")]
    for other in changed:
        np.testing.assert_allclose(other.reconstruct(), fit.reconstruct(), atol=1e-10)
        np.testing.assert_array_equal(other.model.strengths, fit.model.strengths)
    np.testing.assert_allclose(changed[2].R, R, atol=0.1)
    assert jd.uniqueness(fit).undetermined == ("dim1", "dim2")
    pattern = jd.Pattern(np.repeat(np.eye(2, dtype=bool), N // 2, 0))
    assert jd.uniqueness(jd.rescal(NOISY, 2, constraint=pattern, **PROPORTIONAL))


@long
def test_new_objects_and_slices_are_placed():
    fit = jd.rescal(X[:, :-1, :-1], 2, **PROPORTIONAL)
    joined = jd.project(fit, list(X[:, -1:, :-1]), list(X[:, :-1, -1:]))
    np.testing.assert_allclose(joined.reconstruct(), X, atol=1e-6)
    np.testing.assert_allclose(jd.fit_slice(fit, 3 * X[0, :-1, :-1]), 3 * fit.R, atol=1e-6)


@long
def test_a_proof_holds_only_where_free_relations_fit_no_better(fit):
    assert jd.certify(jd.rescal(X, 2, **PROPORTIONAL), X).proven
    proof = jd.certify(fit, NOISY)
    assert not proof.proven
    assert proof.bound == pytest.approx(float(jd.rescal(NOISY, 2).explained), abs=1e-6)


@long
def test_the_strengths_are_shown_under_the_names_of_their_slices(fit):
    assert repr(fit).split()[-2:] == ["late", f"{fit.model.strengths[2]:.3f}"]
    assert jd.to_frames(fit)["strengths"]["strengths"].to_dict() == dict(zip(SLICES, fit.model.strengths, strict=True))
    for draw in (jd.plot.relations, jd.plot.bimension):
        assert "slice late" in draw(fit, slice="late").get_title()
    with pytest.raises(ValueError, match="relations='proportional'"):
        jd.plot.strengths(jd.rescal(NOISY, 2))


@long
def test_an_equal_fit_is_a_start_for_a_proportional_one(erikson):
    equal = jd.rescal(erikson, 8, relations="equal", loss="poisson", n_starts=1)
    assert jd.rescal(erikson, 8, init=equal, **UNIDIFF).history[0] == pytest.approx(float(equal.loss))


@long
def test_unidiff_in_single_precision_and_under_a_trace(erikson):
    fit = jax.jit(lambda T: jd.rescal(T, 8, n_starts=1, **UNIDIFF))(np.asarray(erikson.values, np.float32))
    assert (fit.converged, fit.df) == (True, 126)
    np.testing.assert_allclose(fit.model.strengths, [1, 1.104614, 0.834421], atol=1e-3)


@long
def test_the_command_line_writes_the_strengths(shared, tmp_path, capsys):
    file = str(shared / "data" / "threeway_mobility_erikson.csv")
    flags = "--model rescal --relations proportional --rank 8 --loss poisson --n-starts 1 --intervals --cross-check"
    assert main(["fit", file, *flags.split(), "--json", "--out", str(tmp_path)]) == 0
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["strengths"], [1, 1.104614, 0.834421], atol=1e-6)
    assert {"strengths.csv", "strengths.png", "relations.png"} <= {path.name for path in tmp_path.iterdir()}


@long
def test_full_rank_is_stationary_beside_a_factor(erikson):
    beside = {"covariates": {"diagonal": jd.covariates.diagonal(erikson)}}
    check = jd.cross_check(jd.rescal, erikson, 8, n_starts=1, **UNIDIFF, **beside)
    assert check.passed, check
