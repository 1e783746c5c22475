"""What to say of an array or a frame that is not yet a square table."""

from jaxdedicom.data.labels import find, is_range_index, unmatched
from jaxdedicom.data.margins import is_total
from jaxdedicom.data.messages import listing
from jaxdedicom.data.types import DataFrame


def is_any_frame(x: object) -> bool:
    """Tell whether `x` is a pandas or Polars DataFrame, without importing either."""
    # The class is asked, since a lazy frame computes its columns on demand.
    return all(hasattr(type(x), name) for name in ("columns", "dtypes", "to_numpy"))


def is_crosstab(frame: DataFrame) -> bool:
    """Tell whether a pandas frame has objects on both axes: both have a name, or they share a label."""
    if not hasattr(frame, "iloc"):
        return False
    if frame.index.name is not None and frame.columns.name is not None:
        return True
    if is_range_index(frame.columns):
        return False
    return any(i is not None for i in find(frame.columns.tolist(), frame.index.tolist()))


def refuse_edge_list(frame: DataFrame, name: str) -> None:
    """Raise where a frame has one edge in each row."""
    height, width = frame.shape
    names = {str(column).lower() for column in frame.columns}
    named = {"source", "target"} <= names or {"from", "to"} <= names
    has_row_labels = hasattr(frame, "iloc") and frame.index.dtype.kind not in "iu"
    long = width >= 2 and height > width + 1 and not has_row_labels
    words = [cell for cell in frame.head(1).to_numpy().ravel() if isinstance(cell, str) and _is_word(cell)]
    if (named or long or (len(words) >= 2 and not has_row_labels)) and not is_crosstab(frame):
        raise ValueError(
            f"{name} must be square, with the objects in rows and columns, but looks like an edge list with the "
            f"columns {listing(frame.columns)}. Pass jaxdedicom.read_table({name})."
        )


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and cell.lower() not in ("nan", "inf")


def for_shape(shape: tuple[int, ...], name: str) -> str:
    """Return the remedy for an array that is not square."""
    if len(shape) == 3 and shape[0] == shape[1]:
        return f"Move the slices first: pass numpy.moveaxis({name}, -1, 0)."
    return "Drop any totals or label columns."


def for_labels(frame: DataFrame, name: str) -> str:
    """Return the error for a DataFrame whose rows and columns name different objects."""
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    lone = {"rows": unmatched(rows, columns), "columns": unmatched(columns, rows)}
    clauses: list[str] = []
    for side, labels in lone.items():
        if labels:
            verb = "" if clauses else "is "
            clauses.append(f"{listing(labels)} {verb}only among the {side}")
    difference = " and ".join(clauses)
    problem = f"{name} must be square, with the same labels on rows and columns, but {difference}."
    if len(lone["rows"]) == len(rows) == len(columns):
        problem += f" Pass {name}.to_numpy() if they are the same objects in the same order."
    steps = []
    if totals := [label for label in dict.fromkeys(rows + columns) if is_total(str(label))]:
        steps.append(f"{name} = {name}.drop(index={totals}, columns={totals}, errors='ignore')")
    if len(set(rows) & set(columns)) < len(rows) - len(lone["rows"]):
        # The number 7 and the text '7' would otherwise become two objects.
        steps.append(f"{name} = {name}.rename(index=str, columns=str)")
    steps.append(f"labels = {name}.index.union({name}.columns)")
    steps.append(f"{name} = {name}.reindex(index=labels, columns=labels, fill_value=0)")
    return (
        f"{problem} Correct any misspelt label. If a category never occurs on one side, as in a crosstab, "
        f"fill it with zeros: {'; '.join(steps)}"
    )
