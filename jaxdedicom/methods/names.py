"""The methods that a fitter's `method` can name."""

from jaxdedicom.core.method import Method
from jaxdedicom.methods.auto import Auto
from jaxdedicom.methods.columnwise import Columnwise
from jaxdedicom.methods.gradient import Gradient
from jaxdedicom.methods.harshman import Harshman, Implicit
from jaxdedicom.methods.rowwise import Rowwise
from jaxdedicom.methods.takane import Damped, Modified, Takane

NAMED_METHODS: dict[str, Method] = {
    "auto": Auto(),
    "gradient": Gradient(),
    "takane": Takane(),
    "damped": Damped(),
    "modified": Modified(),
    "harshman": Harshman(),
    "implicit": Implicit(),
    "columnwise": Columnwise(),
    "rowwise": Rowwise(),
}
