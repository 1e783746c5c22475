"""From lines of text to rows of cells: the delimiter, quotes and comment lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, count, islice, pairwise

from jaxdedicom.io.reading import Reading, Row, fault, plural, quote
from jaxdedicom.io.text.cells import split_wide_line
from jaxdedicom.io.text.lines import split_words
from jaxdedicom.io.text.numerals import is_number

# In order of precedence: labels often hold a comma or a space, and seldom a tab.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "vertical bars", ",": "commas", " ": "white space"}
_COMMENT = re.compile(r"\s*(#+|%+|//)")
_GLUED_COMMENT = re.compile(r"\s*[#%][^\s#%]")
_QUOTED = re.compile(r'"[^"]*"')
_DECLARED = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)
_RULE = re.compile(r"\s*(?=.*--)(?=\||.*\+)[-+|: ]+")
_SAMPLE = 200
HEAD = 10 * _SAMPLE
"""The number of lines from which the delimiter is found."""


def split_rows(
    lines: Iterable[str], reading: Reading, numbers: Iterable[int] | None = None
) -> tuple[list[Row], Row | None]:
    """Split lines into cells. `numbers` has the number of each line, where some were left out.

    Returns
    -------
    rows : list of Row
        Without blank lines and comments.
    commented : Row or None
        The last comment above the rows, without its marker. It may hold the names of the columns.
    """
    lines = iter(lines)
    head = list(islice(lines, HEAD)) or [""]
    if declared := _DECLARED.fullmatch(head[0]):
        head[0] = ""
    numbered = zip(numbers or count(1), chain(head, lines), strict=False)
    if not reading.delimiter and _is_ruled(head):
        reading.note("The table is drawn with bars and rules.")
        return _split_ruled(numbered), None
    delimiter = reading.delimiter or (declared[1] if declared else _find_delimiter(head))
    reading.found_delimiter = delimiter
    reading.note(f"Cells are separated by {_DELIMITERS.get(delimiter, repr(delimiter))}.")

    rows, comments = [], {}
    for number, line in numbered:
        if _COMMENT.match(line):
            comments[number] = line
        elif any(cells := split_wide_line(line, delimiter) or _split(number, line, numbered, delimiter)):
            rows.append(Row(number, cells))
    if not comments:
        return rows, None
    rows, comments = _restore_marked_labels(rows, comments, delimiter, reading)
    if comments:
        reading.note(f"Skipped {plural(len(comments), 'comment line')}.")
    above = [number for number in comments if rows and number < rows[0].line]
    if not above:
        return rows, None
    text = _COMMENT.sub("", comments[above[-1]], count=1).lstrip(" ")
    cells = _split_loosely(text, delimiter if delimiter in text else " ")
    return rows, Row(above[-1], cells)


def sample_size(width: int) -> int:
    """Give the number of rows by which to judge a layout. A few wide ones say as much as many narrow ones."""
    return _SAMPLE if width <= 500 else _SAMPLE // 5


def usual_width(rows: list[Row]) -> int:
    """Give the most common number of cells in a row; the larger one in a tie."""
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def check_widths(rows: list[Row], reading: Reading) -> None:
    """Refuse a row with more or fewer cells than the others."""
    width = usual_width(rows)
    for row in rows:
        if len(row.cells) != width:
            if reading.found_delimiter == " ":
                fix = "Write NA for a missing value and put labels with spaces in double quotes"
            else:
                fix = "Leave a missing value empty and put cells that hold the delimiter in double quotes"
            if reading.of_table:
                fix += f", or pass delimiter= if {reading.found_delimiter!r} is the wrong one"
            raise fault(row.line, f"the row has {plural(len(row.cells), 'cell')} where others have {width}. {fix}.")


def _is_ruled(head: list[str]) -> bool:
    """Recognise a table as Stata, psql or Markdown draw it: a header with bars, and a rule below."""
    return any("|" in above and _RULE.fullmatch(line) for above, line in pairwise(head[:30]))


def _split_ruled(numbered: Iterable[tuple[int, str]]) -> list[Row]:
    """Split at bars, and between them at wide gaps, since Stata draws none between its columns of numbers."""
    rows = [
        Row(number, [cell for part in line.split("|") for cell in re.split(r"\s{2,}", part.strip())])
        for number, line in numbered
        if not _RULE.fullmatch(line)
    ]
    return [row for row in rows if any(row.cells)]


def _split(number: int, line: str, following: Iterator[tuple[int, str]], delimiter: str) -> list[str]:
    if delimiter == " ":
        return split_words(line if '"' in line else line.partition(" # ")[0])
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    unclosed = "a quotation mark opens a cell and is not closed. Close or remove it."

    def feed() -> Iterator[str]:
        # The csv module asks for another line only while a quoted cell is open.
        yield line + "\n"
        for _, more in following:
            if delimiter in more.partition('"')[0]:
                break
            yield more + "\n"
        raise fault(number, unclosed)

    try:
        cells = next(csv.reader(feed(), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise fault(number, unclosed) from None
    return [cell.replace("\n", " ").strip() for cell in cells]


def _split_loosely(line: str, delimiter: str) -> list[str]:
    """Split a line that may be prose, where a quotation mark need not be closed."""
    try:
        return _split(0, line, iter(()), delimiter)
    except ValueError:
        return [line]


def _restore_marked_labels(
    rows: list[Row], comments: dict[int, str], delimiter: str, reading: Reading
) -> tuple[list[Row], dict[int, str]]:
    """Take back the lines that begin with a label such as #python and only look like comments."""
    glued = [
        Row(number, _split_loosely(line, delimiter)) for number, line in comments.items() if _GLUED_COMMENT.match(line)
    ]
    if not glued:
        return rows, comments
    inner = {cell for row in rows + glued for cell in row.cells[1:] if _GLUED_COMMENT.match(cell)}
    width = usual_width(rows + glued if inner else rows)
    fitting = [row for row in glued if len(row.cells) == width or row.cells[0] in inner]
    if any(not inner.isdisjoint(row.cells) for row in fitting):
        restored = [row for row in glued if len(row.cells) >= max(2, width - 1)]
        taken = {row.line for row in restored}
        return sorted(rows + restored), {number: line for number, line in comments.items() if number not in taken}
    for row in fitting:
        if row.line > rows[0].line or is_number(row.cells[-1]):
            reading.warn(
                f"Line {row.line} has the shape of data but was skipped as a comment. "
                f"If {quote(row.cells[0])} is a label, put it in double quotes."
            )
            break
    return rows, comments


def _find_delimiter(lines: list[str]) -> str:
    filled = [line for line in lines if line.strip()]
    data = [line for line in filled if not _COMMENT.match(line)] or filled
    sample = [_QUOTED.sub("q", line) for line in data[: sample_size(max(map(len, data), default=0) // 20)]]
    widths = {
        delimiter: [line.count(delimiter) for line in sample]
        for delimiter in "\t;|,"
        if not _is_incidental(delimiter, sample)
    }
    for delimiter, counts in widths.items():
        if counts and min(counts) == max(counts) > 0:
            return delimiter
    # Titles and footnotes lack the delimiter, and above a small table they may outnumber its rows.
    for share in (1 / 2, 1 / 4):
        for delimiter, counts in widths.items():
            if sum(map(bool, counts)) > max(1, share * len(sample)):
                return delimiter
    return " "


def _is_incidental(delimiter: str, sample: list[str]) -> bool:
    """Tell whether commas are only parts of numbers, or tabs only padding."""
    lines = [line for line in sample if delimiter in line]
    if delimiter == ",":
        fields = [re.split(r"[\s;|]+", line.strip()) for line in lines]
        numeric = any(map(_has_commas_only_in_numbers, fields))
        # One line that is surely comma-separated, such as the header ",Wave 1,Wave 2", outweighs the rest.
        return numeric and not any(re.search(r"^,|,,|,[^\d\s]", line) for line in lines)
    if delimiter == "\t":
        if not any("\t" in re.sub(r"\s*[,;]\s*", ",", line.strip()) for line in lines):
            return True
        cells = (cell.strip() for line in lines for cell in line.split("\t"))
        return any(_holds_several_numbers(cell) for cell in cells if " " in cell)
    return False


def _has_commas_only_in_numbers(fields: list[str]) -> bool:
    """Tell whether a line falls into several fields without its commas, and each field with a comma is a number."""
    with_commas = (field for field in fields if "," in field)
    return len(fields) > 1 and all(map(is_number, with_commas))


def _holds_several_numbers(cell: str) -> bool:
    """Tell numbers with spaces between them from one number with spaces between its thousands."""
    return not is_number(cell) and all(map(is_number, cell.split()))
