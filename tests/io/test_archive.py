import datetime
import enum
import io
import json
import os
from dataclasses import dataclass, fields, replace
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdedicom as jd
from jaxdedicom.constraints.columns import ByColumn
from jaxdedicom.constraints.fixed_axes import FixedAxes
from jaxdedicom.constraints.projected import Own, Projected
from jaxdedicom.core.biases import Biased, BiasedModel
from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.glm.parameters import GlmParameters
from jaxdedicom.core.model import Model, RescalModel, SharedLoadings
from jaxdedicom.core.shared_relations import EqualModel, ProportionalModel
from jaxdedicom.io.archive import fits as archive
from jaxdedicom.models.biased import DataBiasedModel
from jaxdedicom.models.dedicom3 import BiasedDedicom3Model, Dedicom3Model
from jaxdedicom.models.dual import DualModel
from jaxdedicom.models.gipscal import GipscalModel
from jaxdedicom.models.minres import MinresModel
from jaxdedicom.models.skew import SkewModel
from jaxdedicom.results.fit import Starts
from jaxdedicom.runtime.ownership import is_ours

VERSION_1 = Path(__file__).with_name("fit_version_1.npz")


def thirds(*shape):
    """Numbers that float32 cannot hold."""
    return (1 + np.arange(np.prod(shape, dtype=int)).reshape(shape)) / 3


A, R = thirds(3, 2), thirds(2, 2)
MODELS = {
    "dedicom": jd.DedicomModel(A, R),
    "skew": SkewModel(A, thirds(1)),
    "gipscal": GipscalModel(A, thirds(1), thirds(), "chino", False),
    "biased": BiasedModel(A, R, thirds(3), 2 * thirds(3), "both"),
    "data_biased": DataBiasedModel(A, R, thirds(3), 2 * thirds(3), "column"),
    "dual": DualModel(A, R, -A),
    "minres": MinresModel(A, R),
    "dedicom3": Dedicom3Model(A, R, thirds(4, 2)),
    "biased_dedicom3": BiasedDedicom3Model(A=A, R=R, D=thirds(4, 2), row_bias=thirds(3), column_bias=-thirds(3)),
    "rescal": RescalModel(A, thirds(4, 2, 2)),
    "equal_rescal": EqualModel(A, R, np.ones(4)),
    "proportional_rescal": ProportionalModel(A, R, thirds(4)),
}
CONSTRAINTS = {
    "subspace": jd.Subspace(thirds(3, 2)),
    "column_subspaces": jd.ColumnSubspaces([thirds(3, 1), thirds(3, 2)]),
    "pattern": jd.Pattern(A > 0.5),
    "nonnegative": jd.Nonnegative(),
    "simplex": jd.Simplex(),
    "intersection": jd.Nonnegative() & jd.Pattern(A > 0.5),
}


def made(**changes):
    fit = jd.Fit(
        model=MODELS["dedicom"],
        loss=thirds(),
        explained=2 * thirds(),
        total=np.array(1.0),
        n_iter=np.array(2, np.int32),
        status=np.array(1, np.int32),
        stationarity=thirds() / 100,
        history=np.array([3, 1, 1 / 3, np.nan]),
        starts=Starts(thirds(2), np.array([1, 3], np.int32), np.array([2, 1], np.int32)),
        details={"communality": thirds(3), "heywood": np.array([True, False, False])},
        constraint=None,
        labels=("Zürich", 7, (0.5, np.int16(2))),
        fitter="some_fitter",
        method="harshman",
        monotone=False,
        ridge=thirds() / 10,
        diagonal=np.array(False),
    )
    return replace(fit, **changes)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(np.asarray(x), np.asarray(y), strict=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit"


def reloaded(fit, path):
    jd.save(fit, path)
    return jd.load(path)


def header_of(path):
    with np.load(path, allow_pickle=False) as file:
        return json.loads(file["header"].item())


def rewrite(path, arrays=(), **changes):
    with np.load(path) as file:
        entries = dict(file) | {"header": np.array(json.dumps(header_of(path) | changes).encode())} | dict(arrays)
    with path.open("wb") as file:
        np.savez(file, **entries)


@pytest.mark.parametrize("tag", MODELS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("batch", [(), (2, 5)])
def test_every_model_comes_back(tag, dtype, batch, path):
    fit = made(model=MODELS[tag], slices=tuple("abcd") if tag.endswith(("dedicom3", "rescal")) else None)
    fit = replace(fit, constraint=CONSTRAINTS["column_subspaces"])
    fit = jax.tree.map(lambda x: np.broadcast_to(x.astype(dtype) if x.dtype == float else x, batch + x.shape), fit)
    again = reloaded(fit, path)
    assert_same(again, fit)
    assert isinstance(again.A, jax.Array)
    assert header_of(path)["model"]["type"] == tag


@pytest.mark.parametrize("tag", CONSTRAINTS)
def test_every_constraint_comes_back_alone_and_in_a_pair(tag, path):
    for constraint in ((None, CONSTRAINTS[tag]), (CONSTRAINTS[tag], CONSTRAINTS["subspace"]), CONSTRAINTS[tag]):
        assert_same(reloaded(made(constraint=constraint), path), made(constraint=constraint))
    assert header_of(path)["constraint"]["type"] == tag


def test_a_simplex_comes_back_with_all_that_it_was_combined_with(path):
    pattern, positive = CONSTRAINTS["pattern"], jd.Nonnegative()
    for constraint in (jd.Simplex() & pattern, positive & jd.Simplex(), pattern & positive & jd.Simplex()):
        assert_same(reloaded(made(constraint=constraint), path), made(constraint=constraint))


def test_the_format_covers_every_class_and_field_of_the_library():
    def public(base):
        own = {kind for kind in base.__subclasses__() if is_ours(kind)}
        return {kind for kind in own.union(*map(public, own)) if kind.__name__[0] != "_"}

    assert public(Model) == {SharedLoadings, Biased, GlmParameters, *map(type, MODELS.values())}
    assert public(FeasibleSet) == {FixedAxes, ByColumn, Projected, Own, *map(type, CONSTRAINTS.values())}
    for kind, arrays, settings in archive._MODELS.values():
        assert {field.name for field in fields(kind)} == {*arrays, *settings}
    others = {
        "baseline",
        "model",
        "starts",
        "details",
        "constraint",
        "labels",
        "slices",
        "fitter",
        "method",
        "monotone",
        "shares",
        "dimensions",
    }
    assert {field.name for field in fields(jd.Fit)} == {*others, *archive._RECORD, *archive._PROBLEM}


def test_a_file_of_version_1_still_loads_and_can_be_saved_again(path):
    constraint = CONSTRAINTS["pattern"], CONSTRAINTS["column_subspaces"]
    expected = made(model=MODELS["dual"], constraint=constraint, ridge=None, diagonal=None)
    assert header_of(VERSION_1)["version"] == 1
    assert_same(jd.load(VERSION_1), expected)
    assert_same(reloaded(jd.load(VERSION_1), path), expected)


def test_a_file_of_version_2_still_loads_and_can_be_saved_again(path):
    old = VERSION_1.with_name("fit_version_2.npz")
    fit = jd.load(old)
    assert header_of(old)["version"] == 2
    assert (fit.labels, fit.shares, fit.dimensions, fit.df, fit.ridge) == (("a", "b", "c"), None, None, 2, 0.01)
    figures = [fit.loss, fit.coefficients["z"], fit.predict("a", "b"), fit.baseline.loss.size]
    np.testing.assert_allclose(figures, [1.34451275, 1.37076856, 2.94196600, 4])
    assert_same(reloaded(fit, path), fit)


def test_a_file_of_version_3_keeps_its_infinite_effects_and_its_aic(path):
    old = VERSION_1.with_name("fit_version_3.npz")
    fit = jd.load(old)
    assert header_of(old)["version"] == 3
    assert (fit.df, fit.n_parameters, fit.checksum, fit.effects["rows"][0]) == (8, None, None, -(2**20))
    assert fit.aic == pytest.approx(16 - 2 * fit.log_likelihood)
    eta = fit.effects["rows"][1] + fit.effects["columns"][2] + 5 * fit.coefficients["own"]
    assert fit.predict("b", "c") == pytest.approx(np.exp(eta))
    assert np.isinf(jd.net_flows(fit)["score"]).tolist() == [True, False, False, False]
    assert_same(reloaded(fit, path), fit)


def test_a_file_of_version_4_has_no_factors_and_keeps_the_origins_of_its_covariates(path):
    old = VERSION_1.with_name("fit_version_4.npz")
    fit = jd.load(old)
    assert header_of(old)["version"] == 4
    assert (fit.df, fit.n_parameters, fit.levels, fit.variances, fit.loss_parameters) == (5, 8, {}, {}, {})
    eta = fit.effects["rows"][1] + fit.effects["columns"][2] + 100 * fit.coefficients["own"]
    assert [fit.predict("b", "c"), np.exp(eta)] == pytest.approx([2.547123] * 2)
    assert_same(reloaded(fit, path), fit)


def test_float64_keeps_its_digits_while_x64_is_off(path):
    fit = made(model=MODELS["biased"])
    jd.save(fit, path)
    with jax.enable_x64(False):
        again = jd.load(path)
        assert_same(reloaded(again, path), fit)
        np.testing.assert_allclose(again.predict("Zürich", 7), again.reconstruct()[0, 1], rtol=1e-5)
        assert "Zürich" in str(again)


@pytest.mark.parametrize(
    "label",
    [
        *("", "7", "a\0", "\udce9", 2**70, True, None, 0.1, -0.0, float("inf"), float("nan"), 1j, b"\xff", ()),
        *(("a", (1, 2.5)), frozenset({1}), Decimal("1.10"), Fraction(1, 3), datetime.date(2020, 2, 29)),
        *(datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC), datetime.time(1, 2), datetime.timedelta(-1, 2, 3)),
        *(np.int8(3), np.uint64(2**63), np.float32(0.1), np.float64(0.1), np.True_, np.str_("é"), np.str_("")),
        np.datetime64("2020-03"),
    ],
    ids=ascii,
)
def test_labels_keep_their_type(label, path):
    again = reloaded(made(labels=(label, "b", "c"), slices=(label,)), path)
    assert repr(again.labels[0]) == repr(again.slices[0]) == repr(label)


def test_a_label_becomes_text_only_with_a_warning(path):
    pd = pytest.importorskip("pandas")
    colour = enum.Enum("Colour", "RED")
    labels = (colour.RED, pd.Timestamp("2020-01-01 00:00:00.000000001"), pd.Timestamp("2020-01-01"))
    with pytest.warns(UserWarning, match="RED.*saved as text"):
        again = reloaded(made(labels=labels), path)
    assert again.labels == ("Colour.RED", str(labels[1]), labels[2])
    with pytest.raises(ValueError, match="repeats the label"):
        jd.save(made(labels=(colour.RED, "Colour.RED", "c")), path)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    jd.save(made(), path)

    def full(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez_compressed", full)
    with pytest.raises(OSError, match=r"No space.*fit'"):
        jd.save(made(method="other"), path)
    assert list(path.parent.iterdir()) == [path]
    assert_same(jd.load(path), made())


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_saving_again_keeps_links_and_permissions(path):
    jd.save(made(), path)
    path.chmod(0o600)
    (link := path.with_name("link")).symlink_to(path)
    jd.save(made(method="other"), link)
    assert (jd.load(path).method, path.stat().st_mode & 0o777) == ("other", 0o600)


def test_what_cannot_be_saved_is_refused(path):
    @jax.tree_util.register_dataclass
    @dataclass(frozen=True)
    class Own(jd.DedicomModel):
        pass

    with pytest.raises(ValueError, match="model of type Own"):
        jd.save(made(model=Own(A, R)), path)
    with pytest.raises(ValueError, match=r"save\(fit, path\)"):
        jd.save(path, made())
    with pytest.raises(ValueError, match="traced"):
        jax.eval_shape(lambda fit: jd.save(fit, path), made())
    with pytest.raises(FileNotFoundError, match="absent"):
        jd.save(made(), path / "absent" / "fit")
    with pytest.raises(IsADirectoryError):
        jd.save(made(), path.parent)
    assert not list(path.parent.iterdir())


def test_a_truncated_file_is_refused(path):
    data = VERSION_1.read_bytes()
    for size in (*range(0, len(data), 53), len(data) - 1):
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match="truncated or damaged"):
            jd.load(path)


def test_a_changed_byte_is_refused_or_harmless(path):
    expected, rng, refused = jd.load(VERSION_1), np.random.default_rng(0), 0
    for _ in range(200):
        data = bytearray(VERSION_1.read_bytes())
        data[rng.integers(len(data))] ^= 1 << int(rng.integers(8))
        path.write_bytes(data)
        try:
            found = jd.load(path)
        except ValueError:
            refused += 1
        else:
            assert_same(found, expected)
    assert refused > 50


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 6, "model": None}, "version 6, newer.*Upgrade"),
        ({"model": {"type": "later"}}, "model 'later'.*Upgrade"),
        ({"format": "other"}, "not a saved fit"),
        ({"labels": ["a"]}, "model/A has shape"),
        ({"arrays": {"model/R": np.eye(3)}}, "model/R has shape"),
        ({"arrays": {"loss": np.array({}, object)}}, "damaged"),
    ],
)
def test_a_file_that_this_release_did_not_write_is_refused(changes, message, path):
    jd.save(made(), path)
    rewrite(path, **changes)
    with pytest.raises(ValueError, match=message):
        jd.load(path)


def test_other_files_are_not_taken_for_fits(path):
    np.savez(plain := io.BytesIO(), A=A)
    for data in (b"a,b\n1,2\n", plain.getvalue()):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="not a saved fit"):
            jd.load(path)
