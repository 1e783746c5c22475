import jax
import numpy as np
import pandas as pd
import pytest

import jaxdedicom as jd
from jaxdedicom.models.dedicom3 import Dedicom3Model
from jaxdedicom.models.dual import DualModel
from jaxdedicom.models.gipscal import GipscalModel
from jaxdedicom.models.skew import SkewModel

A = np.random.default_rng(0).normal(size=(8, 5))
R = np.array([[3.0, 2], [-1, 1]])
PAPER = jd.ColumnSubspaces([np.eye(3)[:, [0, 1]], np.eye(3)[:, [0, 2]]])
PAPER_A = np.array([[0.0, 0], [1, 0], [0, 1]])
HALVES = np.kron(np.eye(2), np.ones((4, 2))) > 0


def as_fit(model, constraint=None):
    return jd.Fit(model, *np.zeros(7, int), None, {}, constraint)


def verdict(subject, **options):
    report = jd.uniqueness(subject, **options)
    return report.unique, report.undetermined


def gipscal(loadings, delta, constraint=None, **form):
    return as_fit(GipscalModel(loadings, np.array(delta), np.ones(()), **form), constraint)


def test_the_papers_example_fails_the_corollary_and_meets_the_theorem():
    assert verdict(PAPER) == (None, ())
    assert not jd.uniqueness(PAPER)
    assert jd.uniqueness(as_fit(jd.DedicomModel(PAPER_A, R), PAPER))


def test_a_column_inside_the_others_subspace_frees_that_other():
    report = jd.uniqueness(as_fit(jd.DedicomModel(np.array([[1.0, 0], [0, 0], [0, 1]]), R), PAPER))
    assert (report.unique, report.undetermined) == (False, ("dim2",))
    assert "dim2 can take in some of dim1" in str(report)


def test_tol_finds_dimensions_that_are_barely_determined():
    fit = as_fit(jd.DedicomModel(np.array([[1.0, 0], [1e-3, 0], [0, 1]]), R), PAPER)
    assert verdict(fit) == (True, ())
    assert verdict(fit, tol=1e-2) == (False, ("dim2",))


@pytest.mark.parametrize(
    ("clusters", "expected"),
    [
        (["ab", "cd", "e"], (True, ())),
        (["abc", "cd", "e"], (None, ())),
        (["abc", "bc", "de"], (False, ("dim1",))),
        # No cluster lies within another, but a combination of the last two cancels at e.
        (["abc", "ae", "be"], (False, ("dim1",))),
        (["ab", "ab", "cde"], (False, ("dim1", "dim2"))),
    ],
)
def test_patterns_before_fitting(clusters, expected):
    assert verdict(jd.Pattern.from_clusters([list(c) for c in clusters])) == expected


def test_the_corollary_takes_deficient_and_labelled_bases():
    assert verdict(jd.ColumnSubspaces([A[:, [0, 1, 0]], A[:, 2:]])) == (True, ())
    frame = pd.DataFrame(A, index=list("abcdefgh"))
    assert verdict(jd.ColumnSubspaces([frame[[0, 1]], frame[[1]][::-1]])) == (False, ("dim1",))


def test_without_a_constraint_by_column_only_rank_one_is_unique():
    assert verdict(as_fit(jd.DedicomModel(A[:, :2], R))) == (False, ("dim1", "dim2"))
    assert verdict(as_fit(jd.DedicomModel(A[:, :1], R[:1, :1]))) == (True, ())
    assert verdict(jd.Subspace(A))[0] is False
    assert verdict(as_fit(jd.DedicomModel(A[:, :2] ** 2, R**2), jd.Nonnegative())) == (None, ())


def test_a_dimension_without_relations_leaves_it_undecided():
    report = jd.uniqueness(as_fit(jd.DedicomModel(PAPER_A, np.diag([1.0, 0])), PAPER))
    assert report.unique is None
    assert "relations of dim2 lack full rank" in str(report)


def test_each_domain_is_judged_on_its_own():
    assert verdict(as_fit(DualModel(PAPER_A, R, A[:3, :2]), (PAPER, None))) == (False, ("dim1 of B", "dim2 of B"))


def test_three_way_axes_need_slices_that_differ():
    assert verdict(as_fit(Dedicom3Model(A[:, :2], R, A[:4, 2:4]))) == (True, ())
    assert verdict(as_fit(Dedicom3Model(A[:, :2], R, A[:4, [2, 2]]))) == (False, ("dim1", "dim2"))


def test_gipscal_needs_distinct_weights():
    assert verdict(gipscal(A, [2.0, 1])) == (True, ())
    assert verdict(gipscal(A, [2.0, 0])) == (False, ("bimension 2", "dim5"))
    report = jd.uniqueness(gipscal(A, [1.0, 1]))
    assert report.undetermined == ("bimension 1", "bimension 2")
    assert "not distinct" in str(report)
    assert verdict(gipscal(A[:, :4] * HALVES, [1.0, 1], jd.Pattern(HALVES))) == (True, ())


def test_gipscal_with_a_constant_must_not_span_ones():
    spanning = np.column_stack([np.ones(8), A[:, :3]])
    report = jd.uniqueness(gipscal(spanning, [2.0, 1]))
    assert report.undetermined == ("bimension 1",)
    assert "column of ones" in str(report)
    assert verdict(gipscal(spanning, [2.0, 1], has_constant=False)) == (True, ())


def test_gipscal_needs_full_rank():
    report = jd.uniqueness(gipscal(A * [1, 1, 1, 1, 0], [2.0, 1]))
    assert report.unique is None
    assert "loadings of dim5 lack full rank" in str(report)


def test_skew_bimensions_mix_unless_a_pattern_fixes_them():
    delta = np.array([2.0, 1])
    assert verdict(as_fit(SkewModel(A[:, :4], delta))) == (False, ("bimension 1", "bimension 2"))
    assert verdict(as_fit(SkewModel(A[:, :4] * HALVES, delta), jd.Pattern(HALVES))) == (True, ())
    assert verdict(as_fit(SkewModel(A[:, :2], delta[:1]))) == (True, ())


def test_bad_input_is_refused():
    fit = as_fit(jd.DedicomModel(PAPER_A, R))
    for call, message in [
        (lambda: jd.uniqueness(A), "a Fit or a constraint"),
        (lambda: jd.uniqueness(fit, tol=2), "between 0 and 1"),
        (lambda: jax.jit(jd.uniqueness)(fit), "outside jit"),
        (lambda: jd.uniqueness(jax.tree.map(lambda x: np.stack([x, x]), fit)), "batch"),
        (lambda: jd.uniqueness(as_fit(jd.DedicomModel(PAPER_A, np.nan * R))), "not finite"),
        (lambda: jd.uniqueness(jd.Pattern([[1, 0], [1, 0]])), "dim2"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
