"""The library's own fitters."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jaxdedicom.data.conversion import as_table, shape_of
from jaxdedicom.fitting.compiling import is_plain_call
from jaxdedicom.fitting.driver import begin_fit
from jaxdedicom.fitting.family import Family
from jaxdedicom.fitting.fit import Fit
from jaxdedicom.fitting.options import Inputs, Options, Plan, checked
from jaxdedicom.linalg.operators import SMALL
from jaxdedicom.models.biased import BiasedFamily, biased_dedicom
from jaxdedicom.models.dedicom import DedicomFamily, dedicom
from jaxdedicom.models.dedicom3 import Dedicom3Family, dedicom3
from jaxdedicom.models.dual import DualFamily, dual_domain
from jaxdedicom.models.gipscal import EscoufierFamily, GipscalFamily, escoufier_grorud, gipscal
from jaxdedicom.models.minres import MinresFamily, minres
from jaxdedicom.models.rescal import RescalFamily, rescal
from jaxdedicom.models.skew import SkewFamily, skew_dedicom

FAMILIES: dict[Callable[..., Fit], type[Family]] = {
    dedicom: DedicomFamily,
    skew_dedicom: SkewFamily,
    gipscal: GipscalFamily,
    escoufier_grorud: EscoufierFamily,
    biased_dedicom: BiasedFamily,
    dual_domain: DualFamily,
    minres: MinresFamily,
    dedicom3: Dedicom3Family,
    rescal: RescalFamily,
}


def planned(fitter: Any, X: Any, rank: int, options: dict[str, Any]) -> tuple[Plan, Inputs] | None:
    """Return what one of the library's fitters would make of a call, without fitting; None for any other function."""
    kind = next((kind for own, kind in FAMILIES.items() if own is fitter), None)
    if kind is None or not options.keys() <= fitter.__kwdefaults__.keys():
        return None
    given = {"diagonal": False} | Options._field_defaults | fitter.__kwdefaults__ | options  # minres has no diagonal.
    shared = Options(*(given.pop(name) for name in Options._fields))
    family, settings = kind.configured(**given)
    return checked(family, as_table(X), rank, shared, settings, warn=False)


def compile_side_by_side(fitter: Any, X: Any, rank: int, *calls: dict[str, Any]) -> None:
    """Begin compiling for coming calls of a fitter on a small table. A large one is not worth storing twice."""
    table = as_table(X)
    if shape_of(table.values)[-1] <= SMALL and is_plain_call((table, calls)):
        for options in calls:
            if request := planned(fitter, table, rank, options):
                begin_fit(*request)


def unwrapped(fitter: Any, options: dict[str, Any]) -> tuple[Callable[..., Fit], dict[str, Any]]:
    """Return the function inside any `functools.partial`, and all the options that it gets."""
    while isinstance(fitter, partial) and not fitter.args:
        fitter, options = fitter.func, fitter.keywords | options
    if not callable(fitter):
        raise ValueError(f"fitter must be a function such as jaxdedicom.dedicom, but is {fitter!r}.")
    return fitter, options
