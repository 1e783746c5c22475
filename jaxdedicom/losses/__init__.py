"""The losses that a fitter's `loss` option takes, and the base class for one of your own."""

from jaxdedicom.core.loss import Loss
from jaxdedicom.losses.counts import NegativeBinomial
from jaxdedicom.losses.measurements import Huber

__all__ = ["Huber", "Loss", "NegativeBinomial"]
