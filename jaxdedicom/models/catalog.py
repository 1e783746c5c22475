"""The library's own fitters."""

from collections.abc import Callable

from jaxdedicom.fitting.family import Family
from jaxdedicom.fitting.fit import Fit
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
