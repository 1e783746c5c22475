"""The losses that have a name."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdedicom.core.loss import Loss
from jaxdedicom.data.messages import Advice, Argument, Message, listing
from jaxdedicom.data.tracing import traced
from jaxdedicom.linalg.types import DType
from jaxdedicom.losses.counts import Bernoulli, FittedNegativeBinomial, Poisson
from jaxdedicom.losses.measurements import Squares
from jaxdedicom.losses.ratings import Ordinal

NAMED_LOSSES: dict[str, Loss] = {
    "squares": Squares(),
    "poisson": Poisson(),
    "negative_binomial": FittedNegativeBinomial(1.0),
    "bernoulli": Bernoulli(),
    "ordinal": Ordinal.with_room_for(2),
}


def checked_loss(given: object) -> Loss:
    """Return the object for a fitter's `loss` argument."""
    loss = NAMED_LOSSES.get(given) if isinstance(given, str) else given
    if not isinstance(loss, Loss):
        others = Advice("loss object", " or an object from jaxdedicom.losses")
        raise ValueError(
            Message(Argument("loss"), f" must be {listing(NAMED_LOSSES, 12)}", others, f", but is {given!r}.")
        )
    for name in ("deviance", "mean", "link"):
        if getattr(type(loss), name) is getattr(Loss, name):
            raise ValueError(f"loss {loss.name} has no method {name}. A Loss needs deviance, mean and link.")
    return loss


def in_precision(loss: Loss, dtype: DType) -> Loss:
    """Return a loss with its numbers in a table's dtype."""
    return jax.tree.map(lambda x: (jnp if traced(x) else np).asarray(x, dtype), loss)
