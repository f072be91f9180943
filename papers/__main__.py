"""python -m papers [KEY ...]: print published, computed and status. Exit 1 if a reproduced claim drifts."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from lmi.errors import InputError
from robustmpc.cli.printing import show_table, tolerate_any_console
from robustmpc.files import output
from robustmpc.systems import arguments

KEYS = ("li2016", "li2017", "silvia2023", "farhi2019", "jin2022")
#: A floating table cannot break across pages.
_ROWS_PER_PAGE = 7


def _cell(value: Any) -> str:
    return value if isinstance(value, str) else " ".join(f"{round(float(v), 2) + 0.0:.6g}" for v in np.ravel(value))


def _save(folder: Path, key: str, rows: list[list[str]], figures: dict[str, Any], overwrite: bool) -> None:
    header = ["claim", "published", "computed", "status", "note"]
    caption = f"The published figures of {key}, beside those that robustmpc computes."
    columns = "".join(f"p{{{share}\\linewidth}}" for share in (0.18, 0.14, 0.14, 0.15, 0.2))
    output.write(folder / f"{key}.csv", output.csv_text(header, rows), overwrite)
    pages = [rows[first : first + _ROWS_PER_PAGE] for first in range(0, len(rows), _ROWS_PER_PAGE)]
    tables = [output.latex_table(header, page, caption, columns) for page in pages]
    output.write(folder / f"{key}.tex", "\n".join(tables), overwrite)
    for name, figure in figures.items():
        output.write(folder / f"{key}-{name}.png", output.png(figure), overwrite)


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m papers", description=__doc__)
    parser.add_argument("keys", nargs="*", metavar="KEY", help=f"any of {', '.join(KEYS)}; all by default")
    parser.add_argument("--slow", action="store_true", help="also compute the cells that take minutes")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the tables and plots here")
    parser.add_argument("--force", action="store_true", help="overwrite existing files")
    tolerate_any_console()
    options, drifted = parser.parse_args(words), 0
    try:
        keys = [arguments.choice("paper", key, KEYS) for key in options.keys or KEYS]
        if options.out:
            patterns = [key + ending for key in keys for ending in ("-*.png", ".csv", ".tex")]
            output.require_free([path for pattern in patterns for path in options.out.glob(pattern)], options.force)
        for key in keys:
            findings = import_module(f"papers.{key}").reproduce(slow=options.slow)
            rows = [
                [c.name, _cell(c.published), _cell(c.computed), "DRIFTED" if c.drifted else c.status, c.note]
                for c in findings.claims
            ]
            show_table([key, "published", "computed", "status", ""], rows)
            print()
            drifted += sum(claim.drifted for claim in findings.claims)
            if options.out:
                _save(options.out, key, rows, findings.figures, options.force)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    print(f"{drifted} reproduced claims have drifted." if drifted else "Every reproduced claim holds.")
    print(f"The tables and plots are in {options.out}." if options.out else "Add --out DIR for the tables and plots.")
    return int(drifted > 0)


if __name__ == "__main__":
    raise SystemExit(main())
