"""The library's own fitters."""

import math
from functools import partial
from typing import Any

from jaxdedicom.data.conversion import shape_of
from jaxdedicom.data.messages import UndeterminedWarning
from jaxdedicom.data.table import TableLike, as_table
from jaxdedicom.data.warn import withheld
from jaxdedicom.fitting.options import Options, checked
from jaxdedicom.fitting.plan import Request
from jaxdedicom.fitting.route import begin_fit
from jaxdedicom.fitting.spec import ModelSpec
from jaxdedicom.fitting.types import Fitter, Keywords
from jaxdedicom.models.biased import BiasedSpec, biased_dedicom
from jaxdedicom.models.dedicom import DedicomSpec, dedicom
from jaxdedicom.models.dedicom3 import Dedicom3Spec, dedicom3
from jaxdedicom.models.dual import DualSpec, dual_domain
from jaxdedicom.models.gipscal import EscoufierSpec, GipscalSpec, escoufier_grorud, gipscal
from jaxdedicom.models.minres import MinresSpec, minres
from jaxdedicom.models.own import OWN_SPECS
from jaxdedicom.models.rescal import RescalSpec, rescal
from jaxdedicom.models.skew import SkewSpec, skew_dedicom
from jaxdedicom.runtime.compiling import MOST_BRISK, is_plain_call

SPECS: dict[Fitter, type[ModelSpec]] = {
    dedicom: DedicomSpec,
    skew_dedicom: SkewSpec,
    gipscal: GipscalSpec,
    escoufier_grorud: EscoufierSpec,
    biased_dedicom: BiasedSpec,
    dual_domain: DualSpec,
    minres: MinresSpec,
    dedicom3: Dedicom3Spec,
    rescal: RescalSpec,
}


def spec_of(fitter: object) -> type[ModelSpec] | None:
    """Return the specification of one of the library's fitters, or of one from `make_fitter`; None for any other."""
    return next((kind for known, kind in (*SPECS.items(), *OWN_SPECS.items()) if known is fitter), None)


def planned(fitter: Any, X: TableLike, rank: int, options: Keywords) -> Request | None:
    """Return what a fitter would make of a call, without fitting; None for a function that has no `spec_of`."""
    kind = spec_of(fitter)
    if kind is None or not options.keys() <= fitter.__kwdefaults__.keys():
        return None
    given = {"diagonal": False} | Options._field_defaults | fitter.__kwdefaults__ | options  # minres has no diagonal.
    shared = Options(*(given.pop(name) for name in Options._fields))
    spec, settings = kind.configured(**given)
    with withheld(UndeterminedWarning):  # The fit itself will say what the cells leave open.
        return checked(spec, as_table(X), rank, shared, settings)


def compile_side_by_side(fitter: Fitter, X: TableLike, rank: int, *calls: Keywords) -> None:
    """Begin compiling for coming calls of a fitter on a table. A large one is not worth storing twice."""
    table = as_table(X)
    if math.prod(shape_of(table.values)) <= MOST_BRISK and is_plain_call((table, calls)):
        for options in calls:
            if request := planned(fitter, table, rank, options):
                begin_fit(request)


def unwrapped(fitter: Fitter, options: Keywords) -> tuple[Fitter, Keywords]:
    """Return the function inside any `functools.partial`, and all the options that it gets."""
    while isinstance(fitter, partial) and not fitter.args:
        options = fitter.keywords | options
        fitter = fitter.func
    if not callable(fitter):
        raise ValueError(f"fitter must be a function such as jaxdedicom.dedicom, but is {fitter!r}.")
    return fitter, options
