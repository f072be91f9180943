"""The command line. Each command parses its options, calls the library and prints.

A command imports the library only when it runs, so that each loads no more than it uses.
"""

import re
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from lmi.errors import Error, InfeasibleError, InputNote, SolverError
from robustmpc.cli import bench, cases, fit, import_gtfs, incident, operate, phases, simulate, solve, tabulate, verify
from robustmpc.cli.printing import show_json, tolerate_any_console

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    solve.solve,
    verify.verify,
    simulate.simulate,
    incident.incident,
    operate.operate,
    fit.fit,
    bench.bench,
    tabulate.tabulate,
    phases.phases,
    cases.cases,
    cases.init,
    import_gtfs.import_gtfs,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"robustmpc {version('robustmpc')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Robust MPC and stability verification, with a check on every answer.

    Exit codes: 0 solved or proved, 1 infeasible or violated, 2 bad input, 3 undecided.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    words = _join_state(sys.argv[1:] if arguments is None else arguments)
    tolerate_any_console()
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputNote)
        warnings.showwarning = _Notes()
        try:
            app(words, prog_name="robustmpc")
        except SystemExit as stop:
            return int(stop.code or 0)
        except InfeasibleError as error:
            return _fail("infeasible", error, 1, words)
        except SolverError as error:
            return _fail("undecided", error, 3, words)
        except (Error, OSError) as error:
            return _fail("error", error, 2, words)
        except MemoryError:
            return _fail("error", "this machine has too little memory for the problem", 2, words)
    return 0


class _Notes:
    """Prints each warning once, as one plain line."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def __call__(self, message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in self._seen:
            self._seen.add(str(message))
            print(f"note: {message}", file=sys.stderr)


def _fail(status: str, error: object, code: int, words: list[str]) -> int:
    print(f"{status}: {error}", file=sys.stderr)
    if "--json" in words:
        show_json({"status": status, "error": str(error)})
    return code


def _join_state(words: Sequence[str]) -> list[str]:
    """Let --state take its numbers as separate words too."""
    joined: list[str] = []
    for word in words:
        if joined[-2:-1] == ["--state"] and re.fullmatch(r"[-+−]?([.\d][\d.,;eE+\-]*|nan|inf)\]?", word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined
