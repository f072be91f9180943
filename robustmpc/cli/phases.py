"""robustmpc phases"""

from typing import Annotated

from typer import Argument

from robustmpc.cli import options as o
from robustmpc.cli.printing import show_json, show_table
from robustmpc.controllers.progress import working

_COLUMNS = ("trains", "phase", "headway", "frequency", "dwell", "platform_dwell", "separation", "headway_variance")


def phases(
    case: Annotated[
        str, Argument(metavar="CASE|TABLE", help="A segment line, a station table, or a case that has one.")
    ],
    demand: o.Demand = None,
    set_: o.Set = None,
    out: o.OutFolder = None,
    force: o.Force = False,
    json: o.Json = False,
) -> None:
    """Show a line's traffic phases and fleet size. Without --demand, the plot has all the case's demands."""
    from robustmpc.cases.phase_lines import segment_line
    from robustmpc.files import output
    from robustmpc.studies.phases import figure, traffic_phases

    line, demands, assumptions = segment_line(case, o.case_changes(case, set_))
    files = [out / "phases.csv", out / "phases.png"] if out else []
    output.require_free(files, force)
    demands, diagrams = (demands if demand is None else [demand])[: None if out else 1], []
    with working("computing the phases") as progress:
        for rate in demands:
            diagrams.append(traffic_phases(line, rate))
            progress(len(diagrams), len(demands))
    tables = [list(zip(*(getattr(diagram, name) for name in _COLUMNS), strict=True)) for diagram in diagrams]
    if files:
        rows = [(diagram.demand, *row) for diagram, table in zip(diagrams, tables, strict=True) for row in table]
        output.write(files[0], output.csv_text(["demand", *_COLUMNS], rows), force)
        output.write(files[1], output.png(figure(diagrams)), force)
    first = diagrams[0]
    if json:
        return show_json({**output.plain(first), "assumptions": assumptions})
    header = [name.replace("_", " ") for name in _COLUMNS]
    show_table(
        header, [[str(trains), phase, *(f"{value:.2f}" for value in rest)] for trains, phase, *rest in tables[0]]
    )
    unaffected = "no fleet" if first.fleet_range is None else "{} to {} trains".format(*first.fleet_range)
    print(
        f"\nAt {first.demand:g} passengers/s, the best fleet is {first.best_fleet} trains, "
        f"and passengers have no effect with {unaffected}."
    )
    for assumption in assumptions:
        print(f"ASSUMPTION: {assumption}.")
    if assumptions:
        print("To change them, write the case with: robustmpc init TABLE --kind segments")
    print(f"wrote {files[0]} and {files[1]}" if files else "Add --out DIR for the diagrams.")
    return None
