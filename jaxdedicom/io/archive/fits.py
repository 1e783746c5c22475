"""Fits in files: an ``.npz`` of plain arrays with a JSON header.

Every name that goes into a file is spelt out here, so that renaming something in Python cannot change the format.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from functools import reduce
from operator import and_
from tokenize import TokenError
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.lib.npyio import NpzFile

from jaxdedicom.constraints.columns import ColumnSubspaces, Pattern
from jaxdedicom.constraints.nonnegative import Nonnegative
from jaxdedicom.constraints.simplex import Simplex
from jaxdedicom.constraints.subspace import Subspace
from jaxdedicom.core.biases import BiasedModel
from jaxdedicom.core.constraint import FeasibleSet
from jaxdedicom.core.description import DIMENSIONS, OBJECTS, SLICES
from jaxdedicom.core.model import DedicomModel, RescalModel
from jaxdedicom.core.shared_relations import EqualModel, ProportionalModel
from jaxdedicom.core.squares.shares import Shares
from jaxdedicom.data.atomic_files import replacing
from jaxdedicom.data.messages import Advice, Message, message_of
from jaxdedicom.data.tracing import traced
from jaxdedicom.io.archive import size
from jaxdedicom.io.archive.labels import decode_labels, encode_labels
from jaxdedicom.linalg.types import AnyArray
from jaxdedicom.losses.counts import Bernoulli, FittedNegativeBinomial, NegativeBinomial, Poisson
from jaxdedicom.losses.measurements import Huber, Squares
from jaxdedicom.losses.ratings import Ordinal
from jaxdedicom.models.biased import DataBiasedModel
from jaxdedicom.models.dedicom3 import BiasedDedicom3Model, Dedicom3Model
from jaxdedicom.models.dual import DualModel
from jaxdedicom.models.gipscal import GipscalModel
from jaxdedicom.models.minres import MinresModel
from jaxdedicom.models.skew import SkewModel
from jaxdedicom.results.baseline import Baseline, FittedLevels, Shrinkage
from jaxdedicom.results.fit import Fit, FitConstraint, Starts

_FORMAT = "jaxdedicom-fit"
_VERSION = 5
_RECORD = ("loss", "explained", "total", "n_iter", "status", "stationarity", "history")
_STARTS = ("objective", "status", "n_iter")
_PROBLEM = ("ridge", "diagonal", "n_observed", "df", "log_likelihood", "n_parameters", "checksum", "weighted")
"""Format 2 adds five of these, with the baseline, and format 4 the rest. A fit is saved without those that it lacks."""
_OF_COVARIATES = {"origins": None, "unidentified": bool, "separating": bool}
"""What format 4 adds to the baseline, besides the unobserved effects. In an older file they are zeros of this type."""
_OF_LEVELS, _OF_SHRINKAGE = ("values", "undetermined"), ("variances", "precisions")
"""What format 5 adds to the baseline, for each factor and for random effects."""
_SHARES = ("centered", "symmetric", "skew")
"""What format 3 adds, with the names of the dimensions."""
_BIASED = ("A", "R", "row_bias", "column_bias")
# Tag: the class, its arrays and its settings.
_MODELS: dict[str, tuple[type, tuple[str, ...], tuple[str, ...]]] = {
    "dedicom": (DedicomModel, ("A", "R"), ()),
    "skew": (SkewModel, ("A", "delta"), ()),
    "gipscal": (GipscalModel, ("A", "delta", "constant"), ("variant", "has_constant")),
    "biased": (BiasedModel, _BIASED, ("bias",)),
    "data_biased": (DataBiasedModel, _BIASED, ("bias",)),
    "dual": (DualModel, ("A", "R", "B"), ()),
    "minres": (MinresModel, ("A", "R"), ()),
    "dedicom3": (Dedicom3Model, ("A", "R", "D"), ()),
    "biased_dedicom3": (BiasedDedicom3Model, (*_BIASED, "D"), ("bias",)),
    "rescal": (RescalModel, ("A", "R"), ()),
    "equal_rescal": (EqualModel, ("A", "R", "strengths"), ()),
    "proportional_rescal": (ProportionalModel, ("A", "R", "strengths"), ()),
}
_CONSTRAINTS: dict[str, type] = {
    "subspace": Subspace,
    "column_subspaces": ColumnSubspaces,
    "pattern": Pattern,
    "nonnegative": Nonnegative,
    "simplex": Simplex,
}
_INTERSECTION = "intersection"
_LOSSES: dict[str, tuple[type, tuple[str, ...]]] = {
    "squares": (Squares, ()),
    "huber": (Huber, ("delta",)),
    "poisson": (Poisson, ()),
    "negative_binomial": (NegativeBinomial, ("size",)),
    "bernoulli": (Bernoulli, ()),
    "fitted_negative_binomial": (FittedNegativeBinomial, ("size",)),
    "ordinal": (Ordinal, ("values", "cuts", "shares")),
}
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError, TokenError, SyntaxError),
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError),
)
"""What the zip, NumPy and JSON readers raise on bytes that they did not write."""

_Kind = TypeVar("_Kind")


class _Unsupported(Exception):
    """The file is intact, but not one that this release reads."""


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit, or a batch of fits, to an ``.npz`` file without pickle.

    The write is atomic: if it fails, an earlier file at `path` stays whole.

    Parameters
    ----------
    fit : Fit
    path : str or path-like
        Used as it is; no extension is added.

    Raises
    ------
    ValueError
        If `fit` is traced, or has a model, constraint or loss that is not the library's.
    OSError
        If the file cannot be written.

    Warns
    -----
    UserWarning
        If a label is of a type that can only be saved as text.

    Examples
    --------
    >>> import pathlib, tempfile, jaxdedicom as jd
    >>> fit = jd.dedicom([[1.0, 0, 0], [0, 2, 0], [1, 1, -2]], 2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jd.save(fit, pathlib.Path(folder, "fit.npz"))
    ...     [path.name for path in pathlib.Path(folder).iterdir()]
    ['fit.npz']
    """
    if not isinstance(fit, Fit):
        raise ValueError(f"fit must be a Fit, but is of type {type(fit).__name__}. Call save(fit, path).")
    if traced(fit):
        raise ValueError("fit is traced, so it has no values yet. Return it from jit or vmap, and save it outside.")
    tag = _tag(fit.model, {tag: kind[0] for tag, kind in _MODELS.items()}, "model")
    _, parameters, settings = _MODELS[tag]
    problem = [name for name in _PROBLEM if getattr(fit, name) is not None]
    arrays = {name: getattr(fit, name) for name in (*_RECORD, *problem)}
    arrays |= {f"model/{name}": getattr(fit.model, name) for name in parameters}
    arrays |= {f"starts/{name}": getattr(fit.starts, name) for name in _STARTS}
    arrays |= {f"details/{name}": x for name, x in fit.details.items()}
    arrays |= {f"shares/{name}": getattr(fit.shares, name) for name in _SHARES if fit.shares is not None}
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "fitter": fit.fitter,
        "method": fit.method,
        "monotone": bool(fit.monotone),
        "model": {"type": tag} | {name: getattr(fit.model, name) for name in settings},
        "constraint": _write_constraint(fit.constraint, "constraint", arrays),
        "baseline": _write_baseline(fit.baseline, arrays),
        "problem": problem,
        "details": list(fit.details),
        "labels": encode_labels(fit.labels),
        "slices": encode_labels(fit.slices),
        "dimensions": encode_labels(fit.dimensions),
        "shares": fit.shares is not None,
    }
    arrays = {name: np.asarray(x) for name, x in arrays.items()}
    for name, x in arrays.items():
        if x.dtype.kind not in "biufc":
            raise ValueError(f"fit has {name} of type {x.dtype}, which a file cannot hold. Convert it to float32.")
    text = json.dumps(header, allow_nan=False)
    n_bytes = sum(x.nbytes for x in arrays.values()) + len(text)
    # A file that is not compressed can never be past the limit on what `load` unpacks.
    write = np.savez if n_bytes > size.FREE_BYTES // 2 else np.savez_compressed
    with replacing(path) as file:
        write(file, header=np.array(text.encode("ascii")), **arrays)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `save` wrote, with this or any earlier release.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Fit
        With every array in the type it was saved in. While JAX's x64 mode is off, 64-bit arrays are NumPy
        arrays, since JAX would round them.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    ValueError
        If the file is truncated, damaged, not a saved fit, of a newer format, or past the limit on its unpacked size.

    Examples
    --------
    >>> import pathlib, tempfile, jaxdedicom as jd
    >>> fit = jd.dedicom([[1.0, 0, 0], [0, 2, 0], [1, 1, -2]], 2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jd.save(fit, pathlib.Path(folder, "fit.npz"))
    ...     again = jd.load(pathlib.Path(folder, "fit.npz"))
    >>> bool((again.A == fit.A).all())
    True
    """
    with open(path, "rb") as file:
        try:
            if not b"PK\x03\x04".startswith(file.read(4)):
                raise _Unsupported(
                    Message("is not a saved fit. ", Advice("read table", "Read a table with read_table."))
                )
            with NpzFile(file, allow_pickle=False) as archive:
                if problem := size.excess(file):
                    raise _Unsupported(problem)
                fit = _read(archive)
        except _Unsupported as error:
            raise ValueError(Message(f"{os.fspath(path)} ", message_of(error))) from None
        except _DAMAGE as error:
            raise ValueError(
                f"{os.fspath(path)} is truncated or damaged ({error}). Copy it again, or save the fit again."
            ) from error
    return jax.tree.map(_to_device, fit)


def _to_device(x: np.ndarray) -> AnyArray:
    """Hand an array to JAX, unless JAX would round it."""
    keeps_its_type = jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype
    return jax.device_put(x) if keeps_its_type else x


def _tag(part: object, classes: Mapping[str, type], what: str) -> str:
    for tag, kind in classes.items():
        if type(part) is kind:
            return tag
    name = part.name if isinstance(part, FeasibleSet) else type(part).__name__
    raise ValueError(
        f"fit has a {what} of type {name}, which the file format has no name for. Save its arrays with numpy.savez."
    )


def _look_up(tag: str, kinds: Mapping[str, _Kind], what: str) -> _Kind:
    if tag not in kinds:
        raise _Unsupported(f"has the {what} {tag!r}, which this release does not know. Upgrade jaxdedicom.")
    return kinds[tag]


def _write_constraint(constraint: FitConstraint, prefix: str, arrays: dict[str, AnyArray]) -> object:
    """Return a constraint's entry in the header, and add its arrays. A fit's constraint is in the table's order."""
    if constraint is None:
        return None
    if isinstance(constraint, tuple):
        return [_write_constraint(part, f"{prefix}/{i}", arrays) for i, part in enumerate(constraint)]
    if len(parts := constraint.parts()) > 1:
        return {"type": _INTERSECTION, "parts": _write_constraint(tuple(parts), prefix, arrays)}
    tag = _tag(constraint, _CONSTRAINTS, "constraint")
    if getattr(constraint, "labels", None) is not None:
        raise ValueError("fit has a constraint that is not in the table's order. Save the fit that a fitter returned.")
    leaves = {f"{prefix}/{i}": x for i, x in enumerate(jax.tree.leaves(constraint))}
    arrays |= leaves
    return {"type": tag, "arrays": list(leaves)}


def _read_constraint(entry: Any, archive: NpzFile) -> Any:
    if entry is None:
        return None
    if isinstance(entry, list):
        return tuple(_read_constraint(part, archive) for part in entry)
    if entry["type"] == _INTERSECTION:
        return reduce(and_, _read_constraint(entry["parts"], archive))
    kind = _look_up(entry["type"], _CONSTRAINTS, "constraint")
    arrays = [_array(archive, name) for name in entry["arrays"]]
    return kind(arrays) if kind is ColumnSubspaces else kind(*arrays)


def _write_baseline(baseline: Baseline | None, arrays: dict[str, AnyArray]) -> dict[str, object] | None:
    """Return the entry in the header for a fit's loss, effects and coefficients, and add their arrays."""
    if baseline is None:
        return None
    tag = _tag(baseline.loss, {tag: kind for tag, (kind, _) in _LOSSES.items()}, "loss")
    arrays |= {f"loss_settings/{name}": getattr(baseline.loss, name) for name in _LOSSES[tag][1]}
    arrays |= {f"effects/{kind}": x for kind, x in baseline.effects.items()}
    arrays |= {"coefficients": baseline.beta, "pearson": baseline.pearson}
    arrays |= {f"covariates/{name}": getattr(baseline, name) for name in _OF_COVARIATES}
    arrays |= {f"unobserved/{kind}": x for kind, x in baseline.unobserved.items()}
    if baseline.known is not None:
        arrays["known"] = baseline.known
    for i, levels in enumerate(baseline.levels):
        arrays |= {f"factors/{i}/{name}": getattr(levels, name) for name in _OF_LEVELS}
    if baseline.shrinkage is not None:
        arrays |= {f"shrinkage/{name}": getattr(baseline.shrinkage, name) for name in _OF_SHRINKAGE}
    return {
        "loss": tag,
        "effects": list(baseline.effects),
        "covariates": encode_labels(baseline.names),
        "known": baseline.known is not None,
        "factors": encode_labels(tuple(name for name, _ in baseline.factors)),
        "levels": [encode_labels(levels) for _, levels in baseline.factors],
        "shrinkage": baseline.shrinkage is not None,
    }


def _read_factors_and_shrinkage(entry: dict[str, Any], archive: NpzFile) -> dict[str, Any]:
    factors = tuple(zip(decode_labels(entry["factors"]) or (), map(decode_labels, entry["levels"]), strict=True))
    levels = tuple(FittedLevels(**_arrays(archive, f"factors/{i}/", _OF_LEVELS)) for i in range(len(factors)))
    if any(x.shape[-1] != len(names or ()) for (_, names), each in zip(factors, levels, strict=True) for x in each):
        raise ValueError("a factor does not have one coefficient for each level")
    shrinkage = Shrinkage(**_arrays(archive, "shrinkage/", _OF_SHRINKAGE)) if entry["shrinkage"] else None
    return {"factors": factors, "levels": levels, "shrinkage": shrinkage}


def _read_baseline(entry: dict[str, Any] | None, archive: NpzFile, version: int) -> Baseline | None:
    if entry is None:
        return None
    kind, settings = _look_up(entry["loss"], _LOSSES, "loss")
    # A batch has an array for each setting, which the constructor would refuse.
    structure = jax.tree.structure(kind(*[1.0] * len(settings)))
    effects, beta = _arrays(archive, "effects/", entry["effects"]), _array(archive, "coefficients")
    if version > 3:
        of_covariates = _arrays(archive, "covariates/", _OF_COVARIATES)
        unobserved = _arrays(archive, "unobserved/", effects)
    else:
        of_covariates = {name: np.zeros_like(beta, dtype) for name, dtype in _OF_COVARIATES.items()}
        unobserved = {kind: np.zeros(x.shape, bool) for kind, x in effects.items()}
    return Baseline(
        loss=jax.tree.unflatten(structure, [_array(archive, f"loss_settings/{name}") for name in settings]),
        effects=effects,
        beta=beta,
        known=_array(archive, "known") if entry["known"] else None,
        pearson=_array(archive, "pearson"),
        unobserved=unobserved,
        names=decode_labels(entry["covariates"]) or (),
        **of_covariates,
        **(_read_factors_and_shrinkage(entry, archive) if version > 4 else {}),
    )


def _array(archive: NpzFile, name: str) -> Any:
    x = archive[name]
    if x.dtype.kind not in "biufc":
        raise ValueError(f"{name} does not hold numbers")
    return x.astype(x.dtype.newbyteorder("="), copy=False)


def _arrays(archive: NpzFile, prefix: str, names: Iterable[str]) -> dict[str, Any]:
    """Read the arrays that are stored under one prefix, by name and in the order of the names."""
    return {name: _array(archive, f"{prefix}{name}") for name in names}


def _header(archive: NpzFile) -> dict[str, Any]:
    raw = archive.get("header")
    header = json.loads(raw.item()) if raw is not None and raw.dtype.kind == "S" else None
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise _Unsupported("is not a saved fit: it has no header from jaxdedicom.save.")
    if header["version"] > _VERSION:
        raise _Unsupported(
            f"has format version {header['version']}, newer than the version {_VERSION} that this release reads. "
            "Upgrade jaxdedicom."
        )
    return header


def _read(archive: NpzFile) -> Fit:
    header = _header(archive)
    kind, parameters, settings = _look_up(header["model"]["type"], _MODELS, "model")
    arrays = _arrays(archive, "model/", parameters)
    problem = tuple(name for name in _PROBLEM if header["version"] > 1 and name in header["problem"])
    has_shares = header["version"] > 2 and header["shares"]
    model = kind(**arrays, **{name: header["model"][name] for name in settings})
    fit = Fit(
        model=model,
        starts=Starts(*_arrays(archive, "starts/", _STARTS).values()),
        details=_arrays(archive, "details/", header["details"]),
        constraint=_read_constraint(header["constraint"], archive),
        baseline=_read_baseline(header["baseline"] if header["version"] > 1 else None, archive, header["version"]),
        labels=decode_labels(header["labels"]),
        slices=decode_labels(header["slices"]),
        dimensions=decode_labels(header["dimensions"]) if header["version"] > 2 else None,
        shares=Shares(*_arrays(archive, "shares/", _SHARES).values()) if has_shares else None,
        fitter=header["fitter"],
        method=header["method"],
        monotone=header["monotone"],
        **_arrays(archive, "", _RECORD + problem),
    )
    _check_shapes(fit)
    return fit


def _check_shapes(fit: Fit) -> None:
    named = {OBJECTS: fit.labels, SLICES: fit.slices, DIMENSIONS: fit.dimensions}
    sizes = {axis: len(names) for axis, names in named.items() if names is not None}
    for name, x in fit.model.parameters().items():
        shape = x.shape
        axes = fit.model.axes[name]
        unbatched = shape[fit.loss.ndim :]
        wanted = tuple(sizes.setdefault(axis, length) for axis, length in zip(axes, unbatched, strict=False))
        if len(unbatched) != len(axes) or shape != fit.loss.shape + wanted:
            raise ValueError(f"model/{name} has shape {shape}, which contradicts the rest")
