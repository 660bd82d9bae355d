"""Tables of numbers in ECSV files, and in CSV files as spreadsheets save them."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import astropy.units as u
import clevercsv
import numpy as np
from astropy.table import Column, Table

from .messages import listed
from .text import read_text
from .types import Array

#: A file is held as text while it is read. Larger samples belong in FITS.
MAX_BYTES = 2_000_000_000
SUFFIXES = ".csv", ".tsv", ".txt"
DELIMITERS = [",", ";", "\t", "|"]
#: The delimiter and the header are looked for in this many lines and characters.
TOP_LINES, TOP_CHARACTERS = 50, 100_000
#: The cells become numbers in chunks of this many rows.
CHUNK = 100_000
#: The key in a column's ``meta`` for what is wrong with its first cell that is no number.
FAULT = "fault"
#: A name with its unit, as in "energy [TeV]" or "energy (TeV)".
NAME_AND_UNIT = re.compile(r"(.+?)\s*[\[(](.*)[\])]")
#: The units that may be in any letter case.
UNITS = {name.lower(): name for name in ("TeV", "GeV", "deg", "deg2", "arcmin", "rad")}
#: A number with a comma or a point that cannot stand between thousands.
DECIMAL = r"[-+]?(0?{mark}\d+|\d+{mark}(\d{{1,2}}|\d{{4,}})|\d{{4,}}{mark}\d+|\d+{mark}\d+[eE].*)"
GROUPED = r"[-+]?[1-9]\d{{0,2}}((?!{mark})[.,'\s]\d{{3}})+{mark}\d+"

#: A row's number as a spreadsheet shows it, and its cells.
Row = tuple[int, list[str]]


def read_text_table(path: Path, known: Collection[str]) -> Table | None:
    """Return the ECSV or CSV table at a ``path``, or None if the file is of another kind.

    The ``known`` names of columns tell a CSV's header from a title.
    """
    with path.open("rb") as file:
        is_ecsv = ".ecsv" in map(str.lower, path.suffixes) or b"%ECSV" in file.read(16)
    if not is_ecsv:
        return read_csv(path, known) if path.suffix.lower() in SUFFIXES else None
    try:
        return Table.read(path, format="ascii.ecsv")
    except (OSError, ValueError, TypeError) as error:
        reason = " ".join(str(error).split())[:200]
        raise ValueError(f"it is damaged, or no ECSV file ({reason}). Write it again.") from error


def read_csv(path: Path, known: Collection[str]) -> Table:
    """Return a file's columns as floats, with the units that its header gives in brackets.

    Titles above the header and empty rows are passed over. A column with any cell that is no number
    has that `FAULT`, which is for the caller to raise: a column of notes does no harm.
    """
    text = read_text(path, MAX_BYTES)
    top = "".join(itertools.islice(io.StringIO(text[:TOP_CHARACTERS], None), TOP_LINES))
    dialect = clevercsv.Detector().detect(top, DELIMITERS)
    delimiter = dialect.delimiter if dialect and dialect.delimiter else ","
    header_row = _header_row(_rows(top, delimiter), known)
    rows = itertools.dropwhile(lambda row: row[0] < header_row, _rows(text, delimiter))
    _, header = next(rows)
    parts: list[Array] = []
    faults: dict[int, str] = {}
    mark = None
    while chunk := list(itertools.islice(rows, CHUNK)):
        _check_lengths(chunk, len(header))
        mark = mark or _decimal_mark(chunk)
        parts.append(np.full((len(header), len(chunk)), np.nan))
        for index, values in enumerate(parts[-1]):
            if index not in faults and (fault := _fill(values, chunk, index, mark)):
                faults[index] = fault

    columns = [
        _column(heading, values, faults.get(index))
        for index, (heading, values) in enumerate(zip(header, np.hstack(parts), strict=True))
        if heading
    ]
    names = [column.name.upper() for column in columns]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"its header has {listed(twice)} twice. Keep one such column.")
    return Table(columns, copy=False)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows that hold anything, without the empty cells at their ends."""
    reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
    number = 0
    try:
        for number, row in enumerate(reader, 1):
            cells = [cell.strip() for cell in row]
            lines = (line for cell in cells if "\n" in cell for line in cell.split("\n")[1:])
            if any(sum(map(_is_number, line.split(delimiter))) > 1 for line in lines):
                raise csv.Error("a quote is not closed, and takes in the rows below")
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield number, cells
    except csv.Error as error:
        raise ValueError(f"it is no CSV near row {number}: {error}. Check its quotes.") from None


def _header_row(rows: Iterator[Row], known: Collection[str]) -> int:
    """Return the row above the numbers that has the most ``known`` names: a title may have one."""
    wanted, header, most = set(map(str.upper, known)), 0, 0
    for number, cells in rows:
        if not any(map(_is_number, cells)):
            count = sum(_name_and_unit(cell)[0].upper() in wanted for cell in cells)
            if count > most:
                header, most = number, count
        elif header:
            return header
    raise ValueError(
        f"it has no row of column names ({listed(known, 4)}) with numbers below it. Save it as "
        "CSV, with the names in its first row."
    )


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+−]?[.,]?\d[\d.,]*([eE][-+−]?\d+)?", cell) is not None


def _check_lengths(chunk: list[Row], n_columns: int) -> None:
    for number, cells in chunk:
        if len(cells) > n_columns:
            raise ValueError(
                f"row {number} has {len(cells)} cells, and the header {n_columns}. Name every "
                "column, and put no comma within a number."
            )


def _decimal_mark(chunk: list[Row]) -> str:
    """Return the comma if more cells can only be read with it than with the point."""
    cells = [cell for _, row in chunk[:1000] for cell in row]
    commas, points = (
        sum(bool(re.fullmatch(DECIMAL.format(mark=re.escape(mark)), cell)) for cell in cells)
        for mark in ",."
    )
    return "," if commas > points else "."


def _fill(values: Array, chunk: list[Row], index: int, mark: str) -> str | None:
    """Put one column's numbers into ``values``, or return what is wrong with a cell."""
    # The other mark may stand between thousands. That is sure only in a number with both.
    grouped = re.compile(GROUPED.format(mark=re.escape(mark)))
    spelling = str.maketrans({".": "?", ",": "?", "_": "?", "−": "-"} | {mark: "."})
    for place, (number, cells) in enumerate(chunk):
        cell = cells[index] if index < len(cells) else ""
        number_text = re.sub(rf"[^\d{mark}+-]", "", cell) if grouped.fullmatch(cell) else cell
        try:
            values[place] = float(number_text.translate(spelling))
        except ValueError:
            return (
                f"is {repr(cell[:40]) if cell else 'empty'} in row {number}. Give a number such "
                f"as 1234{mark}5, or delete the row."
            )
    return None


def _name_and_unit(heading: str) -> tuple[str, u.UnitBase | None]:
    name = heading.lstrip("# ")
    if not (match := NAME_AND_UNIT.fullmatch(name)):
        return name, None
    spelt = match[2].replace("°", "deg").replace("²", "2")
    return match[1], u.Unit(UNITS.get(spelt.lower(), spelt), parse_strict="silent")


def _column(heading: str, values: Array, fault: str | None) -> Column:
    name, unit = _name_and_unit(heading)
    return Column(values, name, unit=unit, meta={FAULT: fault} if fault else {})
