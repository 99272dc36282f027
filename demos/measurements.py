"""Read measured water tables from a CSV file, also as a spreadsheet or Windows saves it."""

import codecs
import csv
from pathlib import Path

import numpy as np

COLUMNS = ("hours", "x_m", "water_table_m")


def read_water_tables(path: str | Path) -> np.ndarray:
    """Return the columns hours, x_m and water_table_m of a file, shape (3, points)."""
    raw = Path(path).read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Names and numbers are ASCII, so the code page of other text does not matter.
    lines = raw.decode("utf-16" if wide else "utf-8-sig", "replace").splitlines()
    for delimiter in ",;\t|":
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
        for start, row in enumerate(rows, 1):
            names = [cell.lower() for cell in row]
            if set(COLUMNS) <= set(names):
                return _numbers(path, rows, start, names)
    raise ValueError(f"{path} has no header with the columns {', '.join(COLUMNS)}")


def _numbers(path: str | Path, rows: list[list[str]], start: int, names: list[str]) -> np.ndarray:
    points = []
    for line, row in enumerate(rows[start:], start + 1):
        if not any(row) or row[0].startswith("#"):
            continue
        try:
            point = [float(row[names.index(name)].replace(",", ".")) for name in COLUMNS]
        except (ValueError, IndexError):
            point = [np.nan]
        if any(row[len(names) :]) or not np.isfinite(point).all():
            raise ValueError(f"line {line} of {path} must give {', '.join(COLUMNS)}, not {row}")
        hours, x, height = point
        if not (0 < hours <= 8 and 0 <= x <= 3 and 0 <= height <= 2):
            raise ValueError(f"line {line} of {path} is outside the 8 hours and 3 m x 2 m: {row}")
        points.append(point)
    if not points:
        raise ValueError(f"{path} holds no points")
    return np.transpose(points)
