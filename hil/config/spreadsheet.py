"""Read two columns of numbers from a CSV file, as spreadsheets and instruments write them."""

import csv
import re
from pathlib import Path

import numpy as np

from hil.config.headings import bare_name, column_factor
from hil.config.table import LARGEST
from hil.config.text import read_text
from hil.config.units import NUMBER, plain_text
from hil.errors import InputError
from hil.numerics.arrays import Floats

MAX_TABLE_MIB = 32
_MOST_TITLE_LINES = 100
_NUMBER = re.compile(NUMBER)
_SPOILT = re.compile(
    rf"|[-+]?(nan|inf|infinity)|#?n/?a|null|#[A-Z/0]+[!?]|[a-z.~<>]+ {NUMBER}|[^\w#]{{0,2}}[0-9].*", re.IGNORECASE
)
_DELIMITERS = ";\t, "  # beside a semicolon or a tab, commas are decimal commas
_COUNTER = re.compile(r"index|idx|samples?|row|tick|count|no\.?|nr\.?|number")
_BESIDE_A_COUNTER = {"time": "(t|time|time ?stamp)", "x": "(x|position)"}
_UNIT = r"([_/ ](in )?[mμuc]?[ms])?"
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")

Row = tuple[int, list[str]]
"""A line's number and its cells."""


def read_columns(path: Path, column: str | None, units: tuple[str, str]) -> Floats:
    """Read two columns from a CSV file: the positions or times, and the values in the column named `column`.

    Return an array with two numbers in each row, in the two `units`. If the header gives other units, as in "x (mm)",
    the numbers are converted.
    """
    lines = read_text(path, MAX_TABLE_MIB).split("\n")
    try:
        delimiter, first = _first_row(lines[:_MOST_TITLE_LINES])
        rows = [row for row in _rows(lines, delimiter) if row[0] >= first and not _is_remark(row[1][0])]
        headings, titles = _header(lines[: first - 1], delimiter, len(rows[0][1]))
        if headings and not any(names[0] for names in headings):
            raise ValueError("its first column has no name, so it may be a row number; in pandas, use index=False")
        _place_first(headings, rows, "time" if units[0] == "s" else "x")
        index = _column_index(headings, column, len(rows[0][1]))
        factors = [
            column_factor([names[place] for names in headings], titles, si)
            for place, si in zip((0, index), units, strict=True)
        ]
        return np.asarray(_numbers(rows, index, delimiter) * factors)
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _first_row(lines: list[str]) -> tuple[str, int]:
    """Return the delimiter, and the number of the line on which the numbers start."""
    starts: list[tuple[int, bool, str]] = []
    for delimiter in _DELIMITERS:
        for line, cells in _rows(lines, delimiter):
            if len(cells) > 1 and _starts_the_numbers(cells):
                spaced_thousands = delimiter == " " and re.search(r",[0-9]{1,3} [0-9]{3}\b", lines[line - 1])
                clean = all(map(_is_number, cells)) and not spaced_thousands
                if clean or not starts:  # a row of plain numbers is never a title, whatever divides it
                    starts.append((line, not clean, delimiter))
                break
    if not starts:
        raise ValueError("it has no line with two columns of numbers")
    line, _, delimiter = min(starts, key=lambda start: start[:2])
    return delimiter, line


def _header(lines: list[str], delimiter: str, width: int) -> tuple[list[list[str]], list[str]]:
    """Sort the lines above the numbers into headings and titles, and return the two lists.

    A heading line has a cell for each of the `width` columns. Any other line is a title.
    """
    lines = [re.sub(r"^\s*#\s*", "", line) for line in lines]
    # Where spaces divide the columns, keep a unit in brackets together with its name.
    joined = [re.sub(r" +(?=[(\[])", "", line) for line in lines] if delimiter == " " else lines
    headings = []
    titles = []
    for number, cells in _rows(joined, delimiter):
        line = plain_text(lines[number - 1])
        # A header with units may use another delimiter than the numbers do.
        names = re.split(r"(?<=[)\]])[\s,;]+" if line.endswith((")", "]")) else r"[\s,;]+", line)
        if len(cells) == width or (len(cells) > width and delimiter != " "):
            headings.append(cells)
        elif len(names) == width and all(re.search(r"[_)\]]", name) for name in names):
            headings.append(names)
        else:
            titles.append(line)
    return headings, titles


def _rows(lines: list[str], delimiter: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    for raw in reader:
        cells = [plain_text(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((reader.line_num, cells))
    return rows


def _is_remark(cell: str) -> bool:
    return cell.startswith("#") and not _SPOILT.fullmatch(cell)


def _starts_the_numbers(cells: list[str]) -> bool:
    """Return whether `cells` is a row of data, and not a header line.

    A row of numbers with an invalid first cell, such as "NaN", counts as data, so that the error is reported later.
    """
    return _is_number(cells[0]) or (bool(_SPOILT.fullmatch(cells[0])) and all(map(_is_number, cells[1:])))


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", ".")))


def _place_first(headings: list[list[str]], rows: list[Row], place: str) -> None:
    """Move the column named `place` ("time" or "x") to the front, if exactly one column has that name."""
    counter = next((names[0] for names in headings[-2:] if _COUNTER.fullmatch(bare_name(names[0]))), None)
    pattern = (_BESIDE_A_COUNTER[place] if counter else place) + _UNIT
    named = {at for names in headings[-2:] for at, name in enumerate(names) if re.fullmatch(pattern, bare_name(name))}
    if len(named) == 1 and 0 < (at := named.pop()) < len(rows[0][1]):
        for line, cells in rows:
            if len(cells) <= at:
                raise ValueError(f"line {line} has {len(cells)} values, where line {rows[0][0]} has {len(rows[0][1])}")
        for cells in [*headings, *(cells for _, cells in rows)]:
            cells.insert(0, cells.pop(at))
    elif counter:
        raise ValueError(
            f"its first column is {counter!r}, which counts rows; give exactly one other column the heading {place}"
        )


def _column_index(headings: list[list[str]], column: str | None, width: int) -> int:
    if column is None and width == 2:
        return 1
    for names in headings:
        found = [
            at for at in range(1, width) if column and column.casefold() in (names[at].casefold(), bare_name(names[at]))
        ]
        if len(found) == 1:
            return found[0]
    if not headings:
        raise ValueError(f"it has {width} columns and no header; give it two columns, or a header that names them")
    choices = ", ".join(repr(name) for name in headings[-2:][0][1:20])
    raise ValueError(
        f'it is not clear which column has the values; set column = "NAME", with a unique name from: {choices}'
    )


def _numbers(rows: list[Row], index: int, delimiter: str) -> Floats:
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    if delimiter != ";" and commas and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise ValueError("line {} has {!r}, whose comma could mark decimals or thousands".format(*commas[0]))
    width = len(rows[0][1])
    numbers = []
    marks: set[str] = set()
    for line, cells in rows:
        if len(cells) > width or len(cells) <= index:
            raise ValueError(f"line {line} has {len(cells)} values, where line {rows[0][0]} has {width}")
        for cell in (cells[0], cells[index]):
            if not _is_number(cell) or abs(value := float(cell.replace(",", "."))) > LARGEST:
                raise ValueError(f"line {line} has {cell[:40]!r}, which is not a plain, finite number")
            marks.update(mark for mark in ".," if mark in cell)
            if len(marks) > 1:
                raise ValueError(f"line {line} has {cell!r}, but the file uses both points and commas in its numbers")
            numbers.append(value)
    return np.array(numbers).reshape(-1, 2)
