"""The public names."""

import jaxdedicom.losses as losses
import jaxdedicom.methods as methods
import jaxdedicom.plot as plot
from jaxdedicom.analysis import simulate
from jaxdedicom.analysis.bimensions import bimensions
from jaxdedicom.analysis.equivalence import chino_form, near_equivalence, to_gipscal
from jaxdedicom.analysis.normalize import normalize
from jaxdedicom.analysis.projection import project
from jaxdedicom.analysis.recovery import align, congruence, subspace_angles
from jaxdedicom.analysis.rotate import rotate
from jaxdedicom.analysis.uniqueness import uniqueness
from jaxdedicom.constraints.columns import ColumnSubspaces, Pattern
from jaxdedicom.constraints.nonnegative import Nonnegative
from jaxdedicom.constraints.simplex import Simplex
from jaxdedicom.constraints.subspace import Subspace
from jaxdedicom.core.constraint import Constraint
from jaxdedicom.core.model import DedicomModel, Model
from jaxdedicom.core.objective import objective
from jaxdedicom.core.problem import Problem
from jaxdedicom.core.status import ConvergenceWarning, Status
from jaxdedicom.data import covariates
from jaxdedicom.data.factor import Factor
from jaxdedicom.data.preprocess import (
    double_center,
    log_transform,
    normalize_rows,
    pearson_residuals,
    split_parts,
    sqrt_transform,
    standardize_margins,
)
from jaxdedicom.data.storage.sharded import shard_rows
from jaxdedicom.data.table import Table
from jaxdedicom.fitting.problems import make_problem
from jaxdedicom.fitting.stages import fit_in_stages
from jaxdedicom.inference.analytic import intervals
from jaxdedicom.inference.bootstrap import bootstrap
from jaxdedicom.inference.select_rank import select_rank
from jaxdedicom.inference.symmetry import symmetry_test
from jaxdedicom.io.archive.fits import load, save
from jaxdedicom.io.read import read_table
from jaxdedicom.models.biased import biased_dedicom, convert_bias
from jaxdedicom.models.dedicom import dedicom, takane_is_monotone
from jaxdedicom.models.dedicom3 import dedicom3
from jaxdedicom.models.dual import dual_domain
from jaxdedicom.models.gipscal import escoufier_grorud, gipscal
from jaxdedicom.models.minres import minres
from jaxdedicom.models.own import make_fitter
from jaxdedicom.models.rescal import fit_slice, rescal
from jaxdedicom.models.skew import skew_dedicom
from jaxdedicom.penalties.attributes import Attributes
from jaxdedicom.report.frames import compare, to_frames
from jaxdedicom.report.net_flows import net_flows
from jaxdedicom.report.questions import memberships, top_links
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.chunks import map_in_chunks
from jaxdedicom.verify.cross import cross_check
from jaxdedicom.verify.optima import local_optima
from jaxdedicom.verify.proof.certificate import certify
from jaxdedicom.verify.step import check_step

__all__ = [
    "Attributes",
    "ColumnSubspaces",
    "Constraint",
    "ConvergenceWarning",
    "DedicomModel",
    "Factor",
    "Fit",
    "Model",
    "Nonnegative",
    "Pattern",
    "Problem",
    "Simplex",
    "Status",
    "Subspace",
    "Table",
    "align",
    "biased_dedicom",
    "bimensions",
    "bootstrap",
    "certify",
    "check_step",
    "chino_form",
    "compare",
    "congruence",
    "convert_bias",
    "covariates",
    "cross_check",
    "dedicom",
    "dedicom3",
    "double_center",
    "dual_domain",
    "escoufier_grorud",
    "fit_in_stages",
    "fit_slice",
    "gipscal",
    "intervals",
    "load",
    "local_optima",
    "log_transform",
    "losses",
    "make_fitter",
    "make_problem",
    "map_in_chunks",
    "memberships",
    "methods",
    "minres",
    "near_equivalence",
    "net_flows",
    "normalize",
    "normalize_rows",
    "objective",
    "pearson_residuals",
    "plot",
    "project",
    "read_table",
    "rescal",
    "rotate",
    "save",
    "select_rank",
    "shard_rows",
    "simulate",
    "skew_dedicom",
    "split_parts",
    "sqrt_transform",
    "standardize_margins",
    "subspace_angles",
    "symmetry_test",
    "takane_is_monotone",
    "to_frames",
    "to_gipscal",
    "top_links",
    "uniqueness",
]
