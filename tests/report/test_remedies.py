from dataclasses import replace

import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.inference.select_rank import RankSelection


def test_a_message_names_only_the_remedies_that_apply(fit):
    def message(status, **fields):
        return replace(fit, status=np.int32(status), **fields).message

    plain = message(jd.Status.DEGENERATE)
    assert plain.endswith("Add a ridge (try ridge=1e-3) or lower the rank.")
    assert "Raise the ridge (try ridge=0.1)" in message(jd.Status.DEGENERATE, ridge=np.array(0.01))
    assert "rank" not in message(jd.Status.DEGENERATE, model=jd.DedicomModel(fit.A[:, :1], fit.R[:1, :1]))
    assert "overlap" in message(jd.Status.DEGENERATE, constraint=jd.Pattern(np.ones((9, 2), bool)))
    assert message(jd.Status.STALLED).endswith("Raise tol.")
    assert "method='auto'" in message(jd.Status.STALLED, method="takane")
    assert "float64" in message(jd.Status.STALLED, loss=np.float32(1))


def test_the_simplest_rank_within_one_standard_error_is_reported_and_a_wild_one_flattens_no_plot():
    from matplotlib import pyplot

    error, spread = np.array([0.5, 0.33, 0.3, 90]), np.array([0.3, 0.01, 0.04, 85])
    ran_off, explained = np.array([0, 0, 0, 1]), np.array([0.6, 0.7, 0.8, 0.85])
    report = RankSelection(3, np.arange(1, 5), explained, error, spread, 0 * ran_off, ran_off, ran_off, 10)
    assert report.simplest_rank == 2
    assert "Rank 2 is the lowest within one standard error" in str(report)
    ax = jd.plot.rank_selection(report)
    assert 0.5 < ax.get_ylim()[1] < 1.5
    assert [words.get_text() for words in ax.texts] == ["↑ 90"]
    pyplot.close(ax.figure)


@pytest.mark.full
def test_the_remedy_for_folds_that_run_off_on_migration_works(real):
    table = real("us_state_migration_2016")
    assert "square root" in jd.select_rank(jd.dedicom, table, [5]).advice
    assert jd.select_rank(jd.dedicom, jd.sqrt_transform(table), [5]).advice == ""
