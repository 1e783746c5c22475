import jax
import numpy as np
import pytest

import jaxdedicom as jd


def test_uneven_chunks_share_one_trace_and_keep_the_order():
    traces = []

    def function(member, shift):
        traces.append(member["x"].shape)
        return {"sum": member["x"].sum() + shift, "id": member["id"]}

    x = np.arange(22.0).reshape(11, 2)
    for shift in (1.0, 5.0):
        found = jd.map_in_chunks(function, {"x": x, "id": np.arange(11)}, shift, chunk_size=4)
        np.testing.assert_array_equal(found["sum"], x.sum(1) + shift)
        np.testing.assert_array_equal(found["id"], np.arange(11))
    assert traces == [(2,)]


def test_only_a_chunk_is_read_at_a_time():
    read = []

    class Lazy:
        shape = (10,)

        def __getitem__(self, span):
            read.append(span.stop - span.start)
            return np.arange(10)[span]

    assert jd.map_in_chunks(lambda x: -x, Lazy(), chunk_size=3).tolist() == [-i for i in range(10)]
    assert read == [3, 3, 3, 3]


def test_progress_counts_each_member_once(capsys):
    jd.map_in_chunks(abs, np.arange(7), chunk_size=3, progress="tables")
    shown = capsys.readouterr().err
    assert "tables" in shown
    assert "7/7" in shown


@pytest.mark.parametrize("inputs", [(np.ones(2), np.ones(3)), np.ones(0), [1, 2], ()])
def test_inputs_need_one_first_axis(inputs):
    with pytest.raises(ValueError, match="first axis"):
        jd.map_in_chunks(abs, inputs)


def test_a_trace_is_refused():
    with pytest.raises(ValueError, match=r"lax\.map"):
        jax.jit(lambda x: jd.map_in_chunks(abs, x))(np.ones(3))
