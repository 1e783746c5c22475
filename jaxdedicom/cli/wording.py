"""The library's messages, rewritten to name flags where they name Python arguments."""

import re
import shlex

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"{_QUOTED}|True|False|None|-?\d+(?:\.\d+)?(?:e-?\d+)?"
_OPTIONS = (
    "layout|header|match|totals|missing|decimal|delimiter|encoding|sheet|sparse"
    "|diagonal|ridge|method|variant|constant|bias|side|rank|tol|init|n_starts|max_iter|n_folds"
)
_PHRASES = {
    "continue with init=fit": "continue with --init and the fit.npz that --out writes",
    "Continue with init=fit": "Continue with --init and the fit.npz that --out writes",
    "An array or a Fit as init": "A saved fit as --init",
    "Raise tol, use float64 (jax.config.update('jax_enable_x64', True)), or": "Raise --tol, or",
    "X.toarray()": "--no-sparse",
    "Pass (X + X.T) / 2, or use dedicom with": "Use --model dedicom with",
    "Pass weights=np.minimum(W, W.T), with W zero at missing cells, or leave out balance": (
        "Pass symmetric --weights that are zero at missing cells, or leave out --balance"
    ),
    "Read a table with read_table.": "Give the fit.npz that --out writes.",
    "constraint must hold only True (free) and False (zero). Threshold with Pattern.from_fit": (
        "A pattern holds only 1 (free) and 0 (zero)"
    ),
    "Pass an offset above 0, such as offset=1 for log(x + offset)": "Use --transform log1p",
    "Pass a dense table": "Pass --no-sparse",
    "select_rank needs": "Choosing a rank needs",
    "rank must": "--rank must",
    "Each of ranks": "Each of --ranks",
    "init must": "--init must",
    "weights must": "--weights must",
    "weights has": "--weights has",
    "widen G": "add columns to the file",
    "the option columns=": "choosing columns",
    "columns=.": "--source and --target.",
    "columns= asks": "A column's flag asks",
    "columns= gives": "The flags give",
    "columns chooses the columns of an edge list, so layout cannot be 'table'": (
        "Columns are chosen in an edge list only, so leave out --layout table"
    ),
    "n_starts": "--n-starts",
    "max_iter": "--max-iter",
    "n_folds": "--n-folds",
}
_PATTERN = re.compile(
    rf"(?<![\w/\\-])columns=\{{(?P<roles>(?:{_QUOTED}|[^}}])*)\}}"
    rf"|(?<![\w/\\-])(?:{'|'.join(map(re.escape, _PHRASES))})(?![\w=])"
    rf"|(?<![\w/\\-])(?P<name>{_OPTIONS})=(?P<value>\[[^\]]*\]|{_VALUE})?(?!\w)"
    r"|(?P<table>(?:^|(?<=\. ))X\b)(?! =)"
    # A label or a cell that a message quotes stays as it is.
    rf"|(?<!\w)(?:{_QUOTED})"
)


def _flag(name: str, value: str | None) -> str:
    name = name.replace("_", "-")
    if value in (None, "True"):
        return f"--{name}"
    if value in ("False", "None"):
        return f"--no-{name}"
    word = value[1:-1] if value[0] in "'\"" else value
    # A lone point or comma would be taken for the sentence's own.
    word = f"'{word}'" if word in (".", ",") else shlex.quote(word)
    return f"--{name}{'=' if word.startswith('-') else ' '}{word}"


def _rewritten(found: re.Match[str]) -> str:
    if found["roles"] is not None:
        return " ".join(_flag(*pair) for pair in re.findall(rf"'(\w+)': ({_VALUE})", found["roles"]))
    if found["name"] and (found["value"] or "").startswith("["):
        return " ".join(_flag(found["name"], value) for value in re.findall(_VALUE, found["value"]))
    if found["name"]:
        return _flag(found["name"], found["value"])
    return "The table" if found["table"] else _PHRASES.get(found[0], found[0])


def with_flags(message: str) -> str:
    """Return a message with flags in place of Python arguments.

    Examples
    --------
    >>> with_flags("Pass header=False, or columns={'source': 'from', 'value': None}.")
    'Pass --no-header, or --source from --no-value.'
    """
    return _PATTERN.sub(_rewritten, message.replace(", or a method object", ""))
