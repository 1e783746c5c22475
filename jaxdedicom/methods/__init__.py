"""The fitting methods. Each is a pair of pure functions, `init` and `step`, and carries its own settings.

Pass one to a fitter as `method`, or run it yourself on a problem from `make_problem`.
"""

from jaxdedicom.core.method import Method, State
from jaxdedicom.methods.auto import Auto
from jaxdedicom.methods.columnwise import Columnwise
from jaxdedicom.methods.gradient import Gradient
from jaxdedicom.methods.harshman import Harshman, Implicit
from jaxdedicom.methods.others import fit_others
from jaxdedicom.methods.rowwise import Rowwise
from jaxdedicom.methods.takane import Damped, Modified, Takane
from jaxdedicom.methods.update import Update

__all__ = [
    "Auto",
    "Columnwise",
    "Damped",
    "Gradient",
    "Harshman",
    "Implicit",
    "Method",
    "Modified",
    "Rowwise",
    "State",
    "Takane",
    "Update",
    "fit_others",
]
