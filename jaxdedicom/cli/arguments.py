"""The commands and their flags. Nothing here imports JAX or NumPy, so the help answers at once."""

import argparse
import re
import shlex
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jaxdedicom as jd
from jaxdedicom.cli.console import Exit

MODELS = {
    "dedicom": "X = A R A'",
    "skew_dedicom": "the skew part of X = A R A'; the rank is even",
    "gipscal": "X = A (I + Delta) A' + c, which can be drawn",
    "escoufier_grorud": "X = A (I + K) A'; the rank is even",
    "biased_dedicom": "DEDICOM with a bias for each row or column",
    "dual_domain": "X = A R B'",
    "minres": "the off-diagonal of a symmetric X = A Phi A'",
    "dedicom3": "X_k = A D_k R D_k A' for a stack of tables",
    "rescal": "X_k = A R_k A' for a stack of tables",
}
OWN_OPTIONS = {
    "balance": ("dedicom",),
    "variant": ("gipscal",),
    "constant": ("gipscal",),
    "bias": ("biased_dedicom", "dedicom3"),
    "side": ("biased_dedicom",),
    "proper": ("minres",),
    "relations": ("rescal",),
}
_TRANSFORMS = ("log", "log1p", "sqrt", "normalize_rows", "double_center", "pearson_residuals", "standardize_margins")
_LOSSES = ("squares", "poisson", "negative_binomial", "bernoulli", "ordinal")
_EITHER = argparse.BooleanOptionalAction
_EPILOG = "\n".join(
    [
        "models:",
        *(f"  {name:<18}{formula}" for name, formula in MODELS.items()),
        "",
        "exit codes:",
        "  0 done, 1 bad input or another error, 2 wrong flags, 3 not converged,",
        "  4 cross-check failed, 130 interrupted, 141 output closed",
    ]
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(Exit.USAGE, f"jaxdedicom: error: {message}. See '{self.prog} --help'.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> NoReturn:
        print("jaxdedicom", jd.__version__)
        parser.exit()


def _name(text: str) -> str:
    return text.lower().replace("-", "_")


def _at_least(low: int, kind: Callable[[str], float] = int) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if low <= kind(text) < float("inf"):
                return kind(text)
        except ValueError:
            pass
        number = "whole number" if kind is int else "number"
        raise argparse.ArgumentTypeError(f"{text!r} is not a {number} of at least {low}")

    return convert


def _rank_range(text: str) -> range:
    """Read one rank, or a span such as 1-5. Anything else gives an empty range."""
    span = re.fullmatch(r"\s*(\d{1,4})(?:-([1-9]\d{0,3}))?\s*", text)
    if span is None:
        return range(0)
    first, last = span.groups()
    return range(int(first), int(last or first) + 1)


def _ranks(text: str) -> list[int]:
    ranges = [_rank_range(part) for part in text.split(",")]
    if not all(ranges):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of ranks such as 1-5 or 2,4,6")
    return sorted({rank for span in ranges for rank in span})


def _ridges(text: str) -> float | list[float]:
    ridges = [_at_least(0, float)(part) for part in text.split(",")]
    return ridges if len(ridges) > 1 else ridges[0]


def _balance(text: str) -> str | tuple[float, ...]:
    if text != "equal" and text.count(",") != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is neither 'equal' nor two weights such as 1,3")
    return text if text == "equal" else tuple(map(_at_least(0, float), text.split(",")))


def _loss(text: str) -> tuple[str] | tuple[str, float]:
    name, _, setting = text.partition(":")
    if _name(name) not in (("negative_binomial", "huber") if setting else _LOSSES):
        raise argparse.ArgumentTypeError(f"{text!r} is not {', '.join(_LOSSES)}, negative_binomial:SIZE or huber:DELTA")
    return (_name(name), _at_least(0, float)(setting)) if setting else (_name(name),)


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _add_model(parser: argparse.ArgumentParser, one_rank: bool) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--model", type=_name, choices=MODELS, default="dedicom", metavar="NAME", help="see below; default dedicom")
    add("--no-diagonal", dest="diagonal", action="store_false", default=None, help="leave the diagonal out")
    add("--weights", metavar="FILE", help="a table of weights, read like FILE; 0 leaves a cell out")
    ridge, several = (_at_least(0, float), "") if one_rank else (_ridges, ", or several to choose from: 0,1e-2,1e-1")
    add("--ridge", type=ridge, metavar="X", help=f"a penalty that cures a degenerate fit, such as 1e-3{several}")
    add(
        "--transform",
        type=_name,
        choices=_TRANSFORMS,
        action="append",
        default=[],
        metavar="NAME",
        help=f"change the table first: {', '.join(_TRANSFORMS)}; repeat for several",
    )
    add(
        "--loss",
        type=_loss,
        metavar="NAME",
        help=f"{', '.join(_LOSSES)}, negative_binomial:SIZE or huber:DELTA; default squares",
    )
    add(
        "--effects",
        choices=("none", "constant", "rows", "columns", "both", "random"),
        help="by default both under a likelihood",
    )
    add(
        "--covariate",
        action="append",
        metavar="NAME",
        help="a column of FILE, or a file with a table, that helps to predict each cell; repeat for several. "
        "log:NAME takes its logarithm and factor:NAME gives each of its values a coefficient; for a file that lists "
        "pairs, mirror:NAME fills in the other direction and zero:NAME confirms that the rest are 0",
    )
    add(
        "--factor",
        type=_name,
        choices=("pairs", "directed_pairs", "diagonal"),
        action="append",
        metavar="KIND",
        help="a coefficient for each of the pairs (quasi-symmetry), of the directed_pairs, or of the diagonal's cells",
    )
    add("--offset", metavar="NAME", help="a column or a file, as for --covariate, to add to the linear predictor")
    add("--attributes", metavar="FILE", help="each object's label and then numbers, which the loadings fit too")
    add("--attribute-weight", type=float, metavar="W", help="how much the attributes count; default 1")
    add("--balance", type=_balance, metavar="S,K", help="dedicom: weights of the symmetric and skew parts, or 'equal'")
    add("--variant", choices=("generalized", "chino"), help="gipscal: whether each bimension has its own weight")
    add(
        "--no-proper",
        dest="proper",
        action="store_false",
        default=None,
        help="minres: allow factors of negative variance",
    )
    add("--no-constant", dest="constant", action="store_false", default=None, help="gipscal: leave c out")
    add("--bias", choices=("row", "column", "both"), help="biased_dedicom, dedicom3: what has a bias")
    add("--side", choices=("model", "data"), help="biased_dedicom: what the bias multiplies; default model")
    add(
        "--relations",
        choices=("free", "equal", "proportional"),
        help="rescal: an R for each slice (the default), one for all, or one times each slice's strength",
    )


def _add_constraints(parser: argparse.ArgumentParser, one_rank: bool) -> None:
    group = parser.add_argument_group("a constraint", "Each row of a file has an object's label and then numbers.")
    group.add_argument("--nonnegative", action="store_true", help="no parameter is negative")
    group.add_argument("--simplex", action="store_true", help="each object's loadings are shares that sum to one")
    add = group.add_mutually_exclusive_group().add_argument
    add("--subspace", metavar="FILE", help="each dimension is a combination of the file's columns")
    if one_rank:
        add("--column-subspace", action="append", metavar="FILE", help="the same for one dimension; repeat for each")
        add("--pattern", metavar="FILE", help="a column for each dimension: 1 for a free loading, 0 for a zero")
    else:
        parser.set_defaults(column_subspace=None, pattern=None, init=None)


def _add_search(parser: argparse.ArgumentParser, one_rank: bool) -> None:
    add = parser.add_argument_group("the search").add_argument
    add(
        "--method",
        type=_name,
        metavar="NAME",
        help="auto (default), gradient, or where the model has it: takane, damped, modified, harshman, implicit, "
        "columnwise, rowwise",
    )
    if one_rank:
        add("--init", metavar="START", help="auto (default), symmetric, squares, varimax, random, or a saved fit")
    add("--n-starts", type=_at_least(1), metavar="N", help="the number of starts; by default it suits the size")
    add("--seed", dest="key", type=_at_least(0), metavar="N", help="other random starts; runs repeat without it too")
    add("--tol", type=_at_least(0, float), metavar="X", help="the bound on stationarity")
    add("--max-iter", type=_at_least(0), metavar="N", help="the limit on iterations from each start")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading FILE", "All are worked out from the file; a message says if one is needed."
    )
    add = group.add_argument
    add("--layout", choices=("table", "edges"), help="whether a line is a row of a square table or one edge")
    add("--header", action=_EITHER, help="whether the first row holds names")
    for role in ("source", "target"):
        add(f"--{role}", metavar="COLUMN", help=f"an edge list's column of {role}s: a name, or a position from 1")
    for role, without in (("value", "count each line as 1"), ("slice", "add all slices up")):
        either = group.add_mutually_exclusive_group().add_argument
        either(f"--{role}", metavar="COLUMN", help=f"its column of {role}s")
        either(f"--no-{role}", dest=role, action="store_const", const=False, help=f"it has none: {without}")
    add(
        "--unlisted",
        choices=("zero", "missing", "mirror"),
        help="what a pair without a line is: 0, missing (the default with covariate columns), or like the opposite one",
    )
    add("--match", choices=("position", "common", "all"), help="how to pair row and column labels that differ")
    add("--totals", action=_EITHER, help="whether the table has totals to drop")
    add("--missing", action="append", metavar="CODE", help="a code for a missing value; repeat for several")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="the character between cells, 'tab' or 'space'")
    add("--encoding", metavar="NAME", help="the encoding of text, such as cp1250")
    add("--sheet", metavar="SHEET", help="the sheet, or the variable of MATLAB or R: a name, or a position from 1")
    add("--sparse", action=_EITHER, help="whether to store only the listed cells")


def _add_results(parser: argparse.ArgumentParser, one_rank: bool) -> None:
    group = parser.add_argument_group("the result")
    add = group.add_argument
    if one_rank:
        add("--rotate", type=_name, choices=("varimax", "promax"), help="rotate to simple structure")
        add("--normalize", type=_name, choices=("unit_sum", "unit_length", "orthonormal"), help="scale the loadings")
        add("--to-gipscal", action="store_true", help="give a DEDICOM fit in GIPSCAL's form, where it has one")
        add("--cross-check", action="store_true", help="check the fit against an independent gradient fit")
        either = group.add_mutually_exclusive_group().add_argument
        either(
            "--bootstrap", type=_at_least(2), metavar="N", help="give 95%% intervals from N replicates, such as 1000"
        )
        either(
            "--intervals",
            nargs="?",
            const="model",
            choices=("model", "pairs"),
            help="give 95%% intervals and p-values, with the model's own errors or with robust ones by pairs",
        )
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    files = "CSV files, the saved fit, report.html" if one_rank else "CSV files"
    add("--out", metavar="DIR", help=f"write {files} and plots to this folder")
    add("--progress", action=_EITHER, help="show progress; by default on a terminal and for a large table")


def build() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = _Parser(
        prog="jaxdedicom",
        description="DEDICOM and GIPSCAL models for asymmetric tables.",
        epilog="examples:\n  jaxdedicom rank flows.csv\n  jaxdedicom fit flows.csv --rank 3 --out results",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{fit,rank}")
    for name, purpose, usage in (
        ("fit", "fit a model to a table", "%(prog)s FILE --rank R [options]"),
        ("rank", "choose a rank by cross-validation", "%(prog)s FILE [--ranks LIST] [options]"),
    ):
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose.capitalize()}.", usage=usage, epilog=_EPILOG
        )
        command.add_argument(
            "file",
            metavar="FILE",
            help="a square table (rows send, columns receive) or an edge list: CSV or other delimited text, Excel, "
            "OpenDocument, Parquet, Stata, R, Matrix Market, Pajek, UCINET DL, GraphML, GML, GEXF, node-link JSON, "
            "N-Triples, MATLAB or .npy, compressed or not",
        )
        if name == "fit":
            command.add_argument(
                "--rank", type=_at_least(0), required=True, metavar="R", help="the number of dimensions"
            )
        else:
            command.add_argument(
                "--ranks", type=_ranks, metavar="LIST", help="such as 1-5 or 2,4,6; by default up to 6"
            )
            command.add_argument("--n-folds", type=_at_least(2), metavar="N", help="the number of folds")
        _add_model(command, name == "fit")
        _add_results(command, name == "fit")
        _add_constraints(command, name == "fit")
        _add_search(command, name == "fit")
        _add_reading(command)
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the arguments, or exit with one line on what is wrong with them."""
    parser = build()
    arguments = parser.parse_args(argv)
    parser.prog += f" {arguments.command}"
    for option, models in OWN_OPTIONS.items():
        value = getattr(arguments, option)
        if value is not None and arguments.model not in models:
            flag = f"--no-{option}" if value is False else f"--{option}"
            parser.error(f"{flag} needs --model {' or '.join(models)}")
    if (arguments.subspace or arguments.column_subspace) and (arguments.nonnegative or arguments.simplex):
        parser.error("a subspace combines with neither --nonnegative nor --simplex")
    if arguments.attribute_weight is not None and arguments.attributes is None:
        parser.error("--attribute-weight needs --attributes")
    if arguments.model == "minres":
        for option in ("loss", "effects", "covariate", "factor", "offset"):
            if getattr(arguments, option) is not None:
                parser.error(f"--model {arguments.model} is fitted by plain least squares, and takes no --{option}")
    lowest = arguments.rank if arguments.command == "fit" else min(arguments.ranks or [1])
    if lowest == 0 and not (arguments.loss or arguments.effects or arguments.covariate or arguments.factor):
        parser.error("a rank of 0 needs --loss, --effects, --covariate or --factor")
    if arguments.command == "fit" and arguments.to_gipscal and (arguments.rotate or arguments.normalize):
        parser.error("--to-gipscal fixes the axes and their scale, so it excludes --rotate and --normalize")
    if arguments.command == "fit" and arguments.to_gipscal and (arguments.bootstrap or arguments.intervals):
        asked = "--bootstrap" if arguments.bootstrap else "--intervals"
        parser.error(f"{asked} has no intervals for --to-gipscal; use --model gipscal --no-constant")
    arguments.call = shlex.join(["jaxdedicom", *(sys.argv[1:] if argv is None else argv)])
    return arguments
