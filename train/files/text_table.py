"""A matrix of numbers from text, as spreadsheets, MATLAB and people save it."""

import csv
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from train.files.encoding import decode
from train.settings import InputError

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE)
# What programs write in place of a number. These are bad entries, never names.
GAP = re.compile(
    r"[+-]?(nan|inf|infinity|∞)|n/?a|null|none|#n/a|#[\w/]+[!?]|[-–—?]+", re.IGNORECASE
)
TOTAL = re.compile(r"((grand |sub)?total|sum|mean|average):?", re.IGNORECASE)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]


def parse_table(content: bytes) -> np.ndarray:
    """The numbers, without any title, names, comments or blank lines around them."""
    lines = [
        (number, line)
        for number, line in enumerate(re.split(r"\r\n|\r|\n", _decode(content)), 1)
        if line.strip(' \t,;|"') and not re.match(r"\s*(%|```|#(?!N/A|[\w/]+[!?])|sep=.$)", line)
    ]
    separator = _separator([line for _, line in lines])
    rows = [Row(number, _split(line, separator, number)) for number, line in lines]
    start = next((i for i, row in enumerate(rows) if _holds_data(row)), None)
    if start is None:
        raise InputError("found no row of numbers")
    heading, body = rows[:start], rows[start:]
    if len(body) > 1 and _numbers_the_columns(body[0]):
        heading.append(body.pop(0))

    width = max(len(row.cells) for row in body)
    first = _name_columns(body, heading)
    columns = range(first, width - _trailing_names(body, width))
    entries = [[_entry(row, column) for column in columns] for row in body]
    _check_heading(heading, width)
    _check_no_empty_column(heading, width)
    _check_no_totals(body, heading, first)
    _check_decimal_marks(body, columns, separator)
    matrix = np.array(entries)
    _check_not_numbered(matrix, body)
    return matrix


def _decode(content: bytes) -> str:
    # Every legacy code page spells numbers alike, and names are not kept.
    text = decode(content, fallback="cp1252")
    text = re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFKC", text))
    return re.sub(r"[−–](?=[\d.,])", "-", text)


def _separator(lines: list[str]) -> str | None:
    """The mark between cells, or None for spaces. Titles may hold any, so they have no say."""
    data = [line for line in lines if _ends_in_number(line)] or lines

    def common(pattern: str) -> bool:
        unquoted = (re.sub(r'"[^"]*"', "0", line) for line in data)
        return 2 * sum(bool(re.search(pattern, line)) for line in unquoted) > len(data)

    for mark in ";|":
        if common(rf"[{mark}]\s*[^\s{mark}]"):
            return mark
    if common(r"[^\s,]\s*\t\s*[^\s,]") and not common(r",\s"):
        return "\t"
    # In "1,5 2,5" only spaces part the numbers, so the commas are decimal.
    if common(",") and not common(r"(^|\s)[+-]?\d+(,\d+)?([eE][+-]?\d+)? +[+-]?\d+,\d+(\s|$|[eE])"):
        return ","
    return None


def _ends_in_number(line: str) -> bool:
    return bool(NUMBER.fullmatch(re.split(r"[\s,;|]", line.rstrip(' \t,;|"'))[-1].strip('"')))


def _split(line: str, separator: str | None, number: int) -> list[str]:
    if separator is None:
        line = line.replace("\t", " ").strip(" ;")
    try:
        cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"line {number}: {error}") from error
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_name(cell: str) -> bool:
    """A mistyped number, such as 1.2.3 or 1.5x, is not a name."""
    return (
        bool(cell)
        and not (GAP.fullmatch(cell) or re.fullmatch(r"[+-]?[\d.,]+\S?\d*", cell))
        and not NUMBER.fullmatch(cell)
    )


def _holds_data(row: Row) -> bool:
    """Whether the row is, after any names, nothing but entries, or else mostly numbers."""
    filled = [cell for cell in row.cells if cell]
    entries = [not _is_name(cell) for cell in filled]
    return any(entries) and (all(entries[1:]) or 2 * sum(entries) > len(entries))


def _counts_up(values: list[float] | np.ndarray) -> bool:
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _numbers_the_columns(row: Row) -> bool:
    """An empty corner and then 0, 1, 2…, as pandas writes for a table without names."""
    corner, *labels = row.cells
    return not corner and all(map(str.isdecimal, labels)) and _counts_up([*map(int, labels)])


def _name_columns(body: list[Row], heading: list[Row]) -> int:
    """How many leading columns hold names, or nothing, rather than entries."""
    for count in range(max(len(row.cells) for row in body)):
        cells = [row.cells[count] if count < len(row.cells) else "" for row in body]
        names = [*map(_is_name, cells)]
        if not any(cells) or 2 * sum(names) > len(names):
            continue
        above = heading[-1].cells[count:] if heading else []
        unheaded = len(above) > 1 and not above[0]
        if not (unheaded and all(map(str.isdecimal, cells))):
            return count
    raise InputError("found names, but no column of numbers")


def _trailing_names(body: list[Row], width: int) -> int:
    """How many last columns hold names or remarks. One number among them makes a column data."""
    for count in range(width):
        cells = [row.cells[-1 - count + width] for row in body if len(row.cells) >= width - count]
        if not all(_is_name(cell) for cell in cells if cell):
            return count
    return 0


def _entry(row: Row, column: int) -> float:
    cell = row.cells[column] if column < len(row.cells) else ""
    place = f"line {row.line}, column {column + 1}"
    if not cell:
        raise InputError(f"{place}: the entry is missing")
    if NUMBER.fullmatch(cell):
        value = float(cell.lower().replace(",", ".").replace("d", "e"))
        if np.isfinite(value):
            return value
    raise InputError(f"{place}: {cell!r} is not a finite number")


def _check_heading(heading: list[Row], width: int) -> None:
    """A last line of heading that looks like a damaged row must not vanish in silence."""
    if not heading or len((last := heading[-1]).cells) != width or _numbers_the_columns(last):
        return
    if any(NUMBER.fullmatch(cell) and not cell.isdecimal() for cell in last.cells):
        column = next(i for i in reversed(range(width)) if _is_name(last.cells[i]))
        _entry(last, column)


def _check_no_empty_column(heading: list[Row], width: int) -> None:
    """A last corrector with a name and no entries must not vanish either."""
    if not heading or len((last := heading[-1]).cells) <= width:
        return
    # It is named like its neighbour, but for the digits, which a title's words are not.
    neighbour, name = last.cells[width - 1 : width + 1]
    if name and re.sub(r"\d+", "", name) == re.sub(r"\d+", "", neighbour):
        raise InputError(f"line {last.line}, column {width + 1}: {name!r} has no entries")


def _check_no_totals(body: list[Row], heading: list[Row], first: int) -> None:
    """A spreadsheet's sums would pass for one more monitor or corrector."""
    labels = [(row.line, cell) for row in body for cell in row.cells[:first]]
    labels += [(row.line, cell) for row in heading[-1:] for cell in row.cells[first + 1 :][-1:]]
    for line, label in labels:
        if TOTAL.fullmatch(label):
            raise InputError(f"line {line}: {label!r} is not a monitor or a corrector; remove it")


def _check_decimal_marks(body: list[Row], columns: range, separator: str | None) -> None:
    cells = [(row.line, row.cells[column]) for row in body for column in columns]
    commas = [(line, cell) for line, cell in cells if "," in cell]
    points = [(line, cell) for line, cell in cells if "." in cell]
    if not commas:
        return
    line, cell = commas[0]
    if points:
        raise InputError(
            f"line {line} has {cell!r}, but line {points[0][0]} has {points[0][1]!r}; "
            "use one decimal mark throughout, and no thousands separator"
        )
    if separator != ";" and all(THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise InputError(
            f"line {line}: the comma in {cell!r} could mark decimals or thousands; "
            "use a decimal point, and no thousands separator"
        )


def _check_not_numbered(matrix: np.ndarray, body: list[Row]) -> None:
    """A first row or column of 1, 2, 3… above measured values is more likely a label than data."""
    if (matrix == matrix.round()).all():
        return
    for what, labels in ("row", matrix[0]), ("column", matrix[:, 0]):
        if len(labels) > 2 and _counts_up(labels):
            raise InputError(
                f"line {body[0].line}: the first {what} counts {labels[0]:g}, {labels[1]:g}, "
                f"{labels[2]:g}…, and could be labels or data; remove it, or use names"
            )
