"""The library's messages in the command line's terms.

A `Message` marks its arguments and its advice. In plain text only Python's own notation is translated: a keyword
as in a call, a name with an underscore, and the symbol X.
"""

import re
import shlex

from jaxdedicom.data.messages import Advice, Argument, Message

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"{_QUOTED}|True|False|None|-?\d+(?:\.\d+)?(?:e-?\d+)?"
_OPTIONS = (
    "layout|header|match|totals|missing|decimal|delimiter|encoding|sheet|sparse|unlisted"
    "|diagonal|ridge|method|variant|constant|proper|loss|effects|bias|side|rank|tol|init|n_starts|max_iter|n_folds"
    "|errors|relations"
)
_RENAMED = {"errors": "intervals"}
ADVICE = {
    "continue": "--init and the fit.npz that --out writes",
    "float64": "",
    "leave out unlisted": "use --unlisted missing",
    "log of zero": "Use --transform log1p",
    "loss object": "",
    "make dense": "--no-sparse",
    "method object": "",
    "mirror a list": "put mirror: before the file's name",
    "read table": "Give the fit.npz that --out writes.",
    "symmetric weights": "Pass symmetric --weights that are zero at missing cells",
    "symmetrize": "Use --model dedicom",
    "unlisted are zero": "put zero: before the file's name",
}
"""What stands for each kind of `Advice`."""
_FLAGGED = {*_OPTIONS.split("|"), "ranks", "weights", "balance", "offset"}
_PATTERN = re.compile(
    rf"(?<![\w/\\-])columns=\{{(?P<roles>(?:{_QUOTED}|[^}}])*)\}}"
    r"|(?<![\w/\\-])(?P<columns>columns=)"
    r"|(?<![\w/\\-])(?P<bare>n_starts|max_iter|n_folds)(?![\w=])"
    rf"|(?<![\w/\\-])(?P<name>{_OPTIONS})=(?P<value>\[[^\]]*\]|{_VALUE})?(?!\w)"
    r"|(?P<table>(?:^|(?<=\. ))X\b)(?! =)"
    # A label or a cell that a message quotes stays as it is.
    rf"|(?<!\w)(?:{_QUOTED})"
)


def _flag(name: str, value: str | None) -> str:
    name = _RENAMED.get(name, name).replace("_", "-")
    if value in (None, "True"):
        return f"--{name}"
    if value in ("False", "None"):
        return f"--no-{name}"
    word = value[1:-1] if value[0] in "'\"" else value
    # A lone point or comma would be taken for the sentence's own.
    word = f"'{word}'" if word in (".", ",") else shlex.quote(word)
    return f"--{name}{'=' if word.startswith('-') else ' '}{word}"


def _rewritten(match: re.Match[str]) -> str:
    if factor := re.fullmatch(rf"'factors': \[({_QUOTED})\]", match["roles"] or ""):
        return f"--covariate {shlex.quote('factor:' + factor[1][1:-1])}"
    if match["roles"] is not None:
        return " ".join(_flag(*pair) for pair in re.findall(rf"'(\w+)': ({_VALUE})", match["roles"]))
    if match["columns"]:
        return "--source, --target and --value"
    if match["name"] and (match["value"] or "").startswith("["):
        return " ".join(_flag(match["name"], value) for value in re.findall(_VALUE, match["value"]))
    if name := match["name"] or match["bare"]:
        return _flag(name, match["value"])
    return "The table" if match["table"] else match[0]


def with_flags(message: str) -> str:
    """Return a message with flags in place of Python arguments.

    Examples
    --------
    >>> with_flags("Pass header=False, or columns={'source': 'from', 'value': None}.")
    'Pass --no-header, or --source from --no-value.'
    """
    if isinstance(message, Message):
        return "".join(map(with_flags, message.parts))
    if isinstance(message, Advice):
        return ADVICE[message.kind]
    if isinstance(message, Argument) and message in _FLAGGED:
        return _flag(message, None)
    return _PATTERN.sub(_rewritten, message)
