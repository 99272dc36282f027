"""Read a table of positive numbers, as editors and spreadsheets write it."""

import codecs
import re
from pathlib import Path

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_COMMENT = re.compile(r"#(\s.*)?$")  # not a spreadsheet's #N/A or #DIV/0!


def read_table(path: Path, decimal: str = ".") -> np.ndarray:
    """Return the values in a text file, shape (rows, columns).

    Values are separated by blanks, tabs, semicolons or, unless it is the ``decimal`` mark, commas.
    Empty rows and what follows "# " are skipped. Nothing else is guessed: a header might be a row
    of data, and 1,234 might be one number or two.
    """
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only comments can hold letters, so a code page need not be known.
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        try:
            row = [_value(word, decimal) for word in _words(_COMMENT.sub("", line), decimal)]
            if row and rows and len(row) != len(rows[0]):
                raise ValueError(f"{len(row)} values, but the first row has {len(rows[0])}")
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
        if row:
            rows.append(row)
    if not rows:
        raise ValueError(f"{path} holds no values")
    return np.array(rows)


def _words(line: str, decimal: str) -> list[str]:
    """Split a line at the one kind of separator that it uses; a last empty cell is dropped."""
    separator = next((s for s in ";\t" if s in line.strip()), None)
    if separator is None and decimal == "." and "," in line:
        separator = ","
    words = (
        line.split() if separator in (None, "\t") and "\t\t" not in line else line.split(separator)
    )
    words = [word.strip().strip('"') for word in words]
    while words and not words[-1]:
        words.pop()
    return words


def _value(word: str, decimal: str) -> float:
    digits = word.translate(str.maketrans(",.", ".,")) if decimal == "," else word
    if not word:
        raise ValueError("a cell is empty")
    if not _NUMBER.fullmatch(digits):
        raise ValueError(
            f"{word[:30]!r} is not a number. Put '# ' before a heading, and for decimal commas "
            f"pass --decimal ,"
        )
    if not 0 < float(digits) < np.inf:
        raise ValueError(f"a permeability must be positive and finite, not {word}")
    return float(digits)
