"""The terms in which a model describes itself: the axes of its parameters, and its freedom."""

from enum import Enum, StrEnum, auto

OBJECTS, DIMENSIONS, BIMENSIONS, SLICES = "objects", "dimensions", "bimensions", "slices"
ParameterAxes = dict[str, tuple[str, ...]]
PLAIN_AXES: ParameterAxes = {"A": (OBJECTS, DIMENSIONS), "R": (DIMENSIONS, DIMENSIONS)}


class Freedom(StrEnum):
    """The changes of the loadings that leave the reconstruction alone, once R or δ has made up for them."""

    NONE = "none"
    """None is known, so nothing may turn or rescale the loadings."""
    SCALING = "scaling"
    """The length, sign and place of each column."""
    MIXING = "mixing"
    """Any invertible transformation."""
    FACTORS = "factors"
    """The same, but the diagonal of R is reported as ones."""
    SKEW_PLANES = "skew_planes"
    """Any transformation after which R still consists of skew blocks."""
    PLANES = "planes"
    """A turn within each bimension, and their order."""
    ORDERED_PLANES = "ordered_planes"
    """A turn within each bimension."""
    UNITARY = "unitary"
    """Any unitary transformation of the bimensions, taken as complex columns."""

    @property
    def only_span_matters(self) -> bool:
        """Whether any basis of the loadings' span will do."""
        return self in (Freedom.MIXING, Freedom.FACTORS)

    @property
    def lengths_free(self) -> bool:
        """Whether the lengths of the columns are immaterial."""
        return self.only_span_matters or self in (Freedom.SCALING, Freedom.SKEW_PLANES)

    @property
    def inner_products(self) -> bool:
        """Whether R is I + Δ, so that the symmetric part consists of the loadings' inner products."""
        return self in (Freedom.PLANES, Freedom.ORDERED_PLANES, Freedom.UNITARY)

    @property
    def paired(self) -> bool:
        """Whether the dimensions come in bimensions, each with its weight `delta`."""
        return self.inner_products or self is Freedom.SKEW_PLANES


class Part(StrEnum):
    """What a model takes from a table."""

    WHOLE = "whole"
    SKEW = "skew"
    SYMMETRIC = "symmetric"
    """The cells off the diagonal of a symmetric table."""


class UpdateKind(Enum):
    """The ways in which a method or a closed form can change the parameters."""

    BASIS = auto()
    """All loadings at once, to any basis of a new subspace."""
    COLUMNS = auto()
    """One column at a time, to its least-squares value in that column's subspace."""
    ROWS = auto()
    """One row at a time, to its least-squares value in the free entries."""
    REGRESSION = auto()
    """The linear parameters, to their least-squares values."""
