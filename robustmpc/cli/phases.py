"""robustmpc phases"""

from lmi.errors import InputError
from robustmpc.cases.segments import SegmentCase
from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json, show_table
from robustmpc.files import output
from robustmpc.studies.phases import figure

_COLUMNS = ("trains", "phase", "headway", "frequency", "dwell", "platform_dwell", "separation", "headway_variance")


def phases(
    case: o.CaseName,
    demand: o.Demand = None,
    set_: o.Set = None,
    out: o.OutFolder = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Show a segment line's traffic phases and fleet size. Without --demand, the plot has all the case's demands."""
    if not isinstance(loaded := o.changed_case(case, set_), SegmentCase):
        raise InputError("phases needs a segment line, such as the case line14")
    files = [out / "phases.csv", out / "phases.png"] if out else []
    output.require_free(files, force)
    demands = loaded.phases.demands if demand is None else [demand]
    diagrams = [loaded.diagram(rate) for rate in (demands if out else demands[:1])]
    tables = [list(zip(*(getattr(diagram, name) for name in _COLUMNS), strict=True)) for diagram in diagrams]
    if files:
        rows = [(diagram.demand, *row) for diagram, table in zip(diagrams, tables, strict=True) for row in table]
        output.write(files[0], output.csv_text(["demand", *_COLUMNS], rows), force)
        output.write(files[1], output.png(figure(diagrams)), force)
    first = diagrams[0]
    if json:
        return show_json(first)
    header = [name.replace("_", " ") for name in _COLUMNS]
    show_table(
        header, [[str(trains), phase, *(f"{value:.2f}" for value in rest)] for trains, phase, *rest in tables[0]]
    )
    unaffected = "no fleet" if first.fleet_range is None else "{} to {} trains".format(*first.fleet_range)
    print(
        f"\nAt {first.demand:g} passengers/s, the best fleet is {first.best_fleet} trains, "
        f"and passengers have no effect with {unaffected}."
    )
    print(f"wrote {files[0]} and {files[1]}" if files else "Add --out DIR for the diagrams.")
    return None
