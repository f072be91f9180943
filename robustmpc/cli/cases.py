"""robustmpc cases and robustmpc init"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from robustmpc.cases.loading import BUILT_IN, load_case
from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json, show_table
from robustmpc.files import output
from robustmpc.systems import arguments


def cases(json: o.Json = False) -> None:
    """List the built-in cases."""
    header, loaded = ["name", "model", "description"], {name: load_case(name) for name in BUILT_IN}
    rows = [[name, case.model, case.description] for name, case in loaded.items()]
    if json:
        return show_json({"cases": [dict(zip(header, row, strict=True)) for row in rows]})
    return show_table(header, rows)


def init(
    case: Annotated[str, Argument(metavar="CASE", help="A built-in case.")],
    out: o.OutFile = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Write a built-in case, with its comments, to edit. The file is CASE.toml by default."""
    source, path = BUILT_IN[arguments.choice("case", case, BUILT_IN)], out or Path(f"{case}.toml")
    output.write(path, source.read_bytes(), force)
    return show_json({"path": str(path)}) if json else print(f"wrote {path}")
