"""robustmpc cases and robustmpc init"""

import tomllib
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lmi.errors import InputError, unknown
from robustmpc.cases.catalogue import BUILT_IN, is_table
from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json, show_table


def cases(json: o.Json = False) -> None:
    """List the built-in cases."""
    header, read = (
        ["name", "model", "description"],
        {name: tomllib.loads(path.read_text("utf-8")) for name, path in BUILT_IN.items()},
    )
    rows = [[name, case["model"], case["description"]] for name, case in read.items()]
    if json:
        return show_json({"cases": [dict(zip(header, row, strict=True)) for row in rows]})
    return show_table(header, rows)


def init(
    case: Annotated[str, Argument(metavar="CASE|TABLE", help="A built-in case, or a station table (CSV or xlsx).")],
    kind: Annotated[
        str | None, Option(metavar="MODEL", help="For a table: loop, open-line, headway or segments.")
    ] = None,
    trains: Annotated[int | None, Option(metavar="N", help="For a table: the fleet. It makes the line a loop.")] = None,
    out: o.OutFile = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Write a case to edit, with comments: a built-in one, or one for a station table. It is NAME.toml by default."""
    from lmi.writing import write

    if is_table(case):
        from robustmpc.cases.from_table import case_text
        from robustmpc.files.stations import read_station_table

        path = out or Path(case).with_suffix(".toml")
        content = case_text(read_station_table(Path(case)), Path(case), path, kind, trains).encode()
    elif case not in BUILT_IN:
        raise unknown("case", case, BUILT_IN)
    elif kind is not None or trains is not None:
        raise InputError("--kind and --trains apply only to a station table")
    else:
        path, content = out or Path(f"{case}.toml"), BUILT_IN[case].read_bytes()
    write(path, content, force)
    if json:
        return show_json({"path": str(path)})
    return print(f"wrote {path}" + "; check the values marked ASSUMPTION" * is_table(case))
