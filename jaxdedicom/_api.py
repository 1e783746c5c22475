"""The public names."""

import jaxdedicom.methods as methods
from jaxdedicom.constraints.columns import ColumnSubspaces, Pattern
from jaxdedicom.constraints.nonnegative import Nonnegative
from jaxdedicom.constraints.subspace import Subspace
from jaxdedicom.core.fit import Fit
from jaxdedicom.core.inputs import make_problem
from jaxdedicom.core.loss import objective
from jaxdedicom.core.model import DedicomModel
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.core.table import Table
from jaxdedicom.io.read import read_table
from jaxdedicom.models.biased import biased_dedicom, convert_bias
from jaxdedicom.models.dedicom import dedicom, takane_is_monotone
from jaxdedicom.models.dedicom3 import dedicom3
from jaxdedicom.models.dual import dual_domain
from jaxdedicom.models.gipscal import escoufier_grorud, gipscal
from jaxdedicom.models.minres import minres
from jaxdedicom.models.rescal import fit_slice, rescal
from jaxdedicom.models.skew import skew_dedicom

__all__ = [
    "ColumnSubspaces",
    "ConvergenceWarning",
    "DedicomModel",
    "Fit",
    "Nonnegative",
    "Pattern",
    "Problem",
    "Status",
    "Subspace",
    "Table",
    "biased_dedicom",
    "convert_bias",
    "dedicom",
    "dedicom3",
    "dual_domain",
    "escoufier_grorud",
    "fit_slice",
    "gipscal",
    "make_problem",
    "methods",
    "minres",
    "objective",
    "read_table",
    "rescal",
    "skew_dedicom",
    "takane_is_monotone",
]
