"""A matrix as MATLAB writes it, such as "[1 0.1; 0 1]"."""

import re

import numpy as np

from lmi.arrays import Array
from lmi.errors import InputError

FORMS = (
    'a matrix is a list of rows, or text such as "[1 0.1; 0 1]"; a case file also takes "A.csv", "A.npy", '
    '"plant.npz:A", "plant.mat:A" and "plant.mat:sys.A"'
)
_ENTRY = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?|[iI]nf)", re.ASCII)


def parsed(name: str, text: str) -> Array:
    """Return the matrix. One row or one column gives a flat vector."""
    plain = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", text.replace("−", "-")))
    if (match := re.fullmatch(r"\s*\[([^\[\]]*)\](\.?')?\s*;?\s*", plain)) is None:
        raise InputError(f"{name} must be real numbers, found {text[:40]!r}; {FORMS}")
    rows = [re.split(r"\s*,\s*|\s+", row) for line in re.split(r"[;\n]", match[1]) if (row := line.strip().rstrip(","))]
    for k, row in enumerate(rows, 1):
        for entry in row:
            if not _ENTRY.fullmatch(entry):
                raise InputError(f"{name}, row {k}: {entry[:20]!r} is not a number; expressions are not evaluated")
        if len(row) != len(rows[0]):
            raise InputError(f"{name}, row {k}: it has {len(row)} entries, and row 1 has {len(rows[0])}")
    if re.search(r"\d,\d+[ \t]+[+-]?\d|\d[ \t]+[+-]?\d+,\d", match[1]):
        raise InputError(f"{name} has both commas and spaces between its numbers; if a comma is decimal, write a point")
    found = np.array([[float(re.sub("[dD]", "e", entry)) for entry in row] for row in rows])
    return (found.T if match[2] else found).squeeze()
