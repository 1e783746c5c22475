"""What ``fit`` and ``rank`` do."""

import math
from argparse import Namespace
from collections.abc import Callable

import jax

import jaxdedicom as jd
from jaxdedicom.cli import report
from jaxdedicom.cli.console import Console, Exit, explain
from jaxdedicom.cli.folder import Folder
from jaxdedicom.cli.inputs import fitter_options, input_files, read, spec_of
from jaxdedicom.cli.results import Results
from jaxdedicom.data.conversion import is_sparse, shape_of
from jaxdedicom.data.messages import Message
from jaxdedicom.data.table import Table
from jaxdedicom.fitting.stages import progress_line
from jaxdedicom.fitting.types import Keywords
from jaxdedicom.inference.reports import Bootstrap, Intervals
from jaxdedicom.results.fit import Fit
from jaxdedicom.runtime.progress import watched, working

_LARGE = 10**6
"""Cells from which a fit runs in stages. An entry of a sparse table costs about as much as ten cells."""
_HIGHEST_RANK = 6


def run(arguments: Namespace, console: Console) -> Exit:
    """Run the command that the arguments name."""
    jax.config.update("jax_enable_x64", True)
    table, notes = read(arguments, console)
    options = fitter_options(arguments, table)
    folder = None if arguments.out is None else Folder(arguments.out, input_files(arguments), console)
    return (_fit if arguments.command == "fit" else _rank)(arguments, table, notes, options, folder, console)


def _is_large(table: Table) -> bool:
    if is_sparse(table.values):
        parts = table.values if isinstance(table.values, list) else [table.values]
        return 10 * sum(part.nnz + part.shape[0] for part in parts) >= _LARGE
    return math.prod(table.values.shape) >= _LARGE


def _search(arguments: Namespace, table: Table, options: Keywords, console: Console) -> tuple[Fit, bool]:
    """Return the fit, and whether Ctrl-C cut it short."""
    fitter = getattr(jd, arguments.model)
    options = dict(options)
    with console.working("Fitting", arguments.progress):
        if not _is_large(table):
            return fitter(table, arguments.rank, **options), False
        method = jd.methods.Auto if options.get("method", "auto") == "auto" else jd.methods.Method
        limit = options.setdefault("max_iter", method.max_iter)
        show = None if arguments.progress is False else lambda fit: console.note(progress_line(fit))
        fit = jd.fit_in_stages(fitter, table, arguments.rank, callback=show, **options)
    return fit, int(fit.status) == jd.Status.MAX_ITER and int(fit.n_iter) < limit


def _steps(arguments: Namespace) -> dict[str, Callable[[Fit], Fit]]:
    """Return the changes of form that were asked for, each under the sentence that reports it."""
    steps: dict[str, Callable[[Fit], Fit]] = {}
    if arguments.rotate:
        steps[f"Rotated by {arguments.rotate}."] = lambda fit: jd.rotate(fit, arguments.rotate)
    if arguments.normalize:
        steps[f"Normalized to {arguments.normalize}."] = lambda fit: jd.normalize(fit, arguments.normalize)
    if arguments.to_gipscal:
        steps["Written in GIPSCAL's form."] = jd.to_gipscal
    return steps


def _intervals(arguments: Namespace, table: Table, options: Keywords, fitted: Fit, shown: Fit) -> Bootstrap | Intervals:
    """Return intervals for the fit in the form in which it is shown."""
    target = None if shown is fitted else shown
    fitter = getattr(jd, arguments.model)
    if arguments.intervals:
        return jd.intervals(fitter, table, arguments.rank, target=target, errors=arguments.intervals, **options)
    return jd.bootstrap(fitter, table, arguments.rank, n_replicates=arguments.bootstrap, target=target, **options)


def _fit(
    arguments: Namespace,
    table: Table,
    notes: list[str],
    options: Keywords,
    folder: Folder | None,
    console: Console,
) -> Exit:
    fitted, interrupted = _search(arguments, table, options, console)
    fit = fitted
    if int(fit.status) == jd.Status.INVALID_INPUT:
        raise ValueError("The table, --weights, --init or the constraint has values that cannot be fitted.")
    check = intervals = None
    # From here on there is a result, and it is delivered whatever else fails.
    try:
        for sentence, step in _steps(arguments).items():
            with working("Changing the form", arguments.progress is not False):
                fit = step(fit)
            notes.append(sentence)
        if arguments.cross_check and not interrupted:
            with console.working("Cross-checking", arguments.progress):
                check = jd.cross_check(getattr(jd, arguments.model), table, arguments.rank, fit=fitted, **options)
        if (arguments.bootstrap or arguments.intervals) and not interrupted:
            doing = "Bootstrapping" if arguments.bootstrap else "Working out intervals"
            with console.working(doing, arguments.progress):
                intervals = _intervals(arguments, table, options, fitted, fit)
    except Exception as error:
        console.error(Message(explain(error), " The fit is given without this step."))
    except KeyboardInterrupt:
        interrupted = True
    text = report.fit_text(fit, notes, check, intervals)
    results = Results(fit, table, options.get("weights"), notes, check, intervals)
    if folder is not None:
        folder.write_fit(results, text)
    console.result(report.fit_json(fit, notes, console.said, check, intervals) if arguments.json else text)
    if folder is not None:
        folder.write_cells(results)
        if not interrupted:
            with console.working("Drawing", arguments.progress):
                folder.write_report(results, arguments.file, arguments.call)
        folder.close()
    if interrupted:
        return Exit.INTERRUPTED
    if int(fit.status) != jd.Status.CONVERGED:
        return Exit.NOT_CONVERGED
    return Exit.OK if check is None or check.passed else Exit.CHECK_FAILED


def _rank(
    arguments: Namespace,
    table: Table,
    notes: list[str],
    options: Keywords,
    folder: Folder | None,
    console: Console,
) -> Exit:
    step = 2 if spec_of(arguments).even_rank else 1
    highest = max(min(_HIGHEST_RANK, shape_of(table.values)[-1] - 1), step)
    ranks = arguments.ranks or range(step, highest + 1, step)
    if arguments.n_folds is not None:
        options["n_folds"] = arguments.n_folds
    shown = (watched() or _is_large(table)) if arguments.progress is None else arguments.progress
    with console.working("Cross-validating", shown):
        selection = jd.select_rank(getattr(jd, arguments.model), table, ranks, progress=shown, **options)
    status = jd.Status(selection.status[list(selection.ranks).index(selection.rank)])
    text = "\n".join([*notes, "", report.reworded(selection, selection.advice)])
    if folder is not None:
        folder.write_selection(selection)
    console.result(report.rank_json(selection, arguments.model, notes, console.said) if arguments.json else text)
    if folder is not None:
        folder.draw_selection(selection)
        folder.close()
    return Exit.OK if status == jd.Status.CONVERGED else Exit.NOT_CONVERGED
