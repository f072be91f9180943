"""python -m benchmarks [NAME ...]: run benchmarks and print their tables. With --docs, also put them in the docs."""

import argparse
import re
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from robustmpc.cli.printing import tolerate_any_console
from robustmpc.files import output
from robustmpc.timing.machine import hardware, versions

NAMES = (
    "peers",
    "small",
    "printed",
    "long_lines",
    "threads",
    "table",
    "c_header",
    "reliability",
    "own_lmis",
    "typed_steps",
    "schemes",
    "margins",
    "variants",
    "qp",
    "qp_direct",
    "tube",
    "uncertain_tube",
    "start_up",
    "overlap",
    "workers",
    "gtfs",
    "lines",
)
PAGE = Path(__file__).parent.parent / "docs" / "performance.md"


def publish(name: str, content: str) -> None:
    """Replace the part of the performance page that stands between a benchmark's two markers."""
    pattern = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page = pattern.sub(lambda match: f"{match[1]}{content.strip()}\n{match[2]}", PAGE.read_text("utf-8"))
    output.write(PAGE, page, overwrite=True)


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; all by default")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--docs", action="store_true", help="rewrite the figures in docs/performance.md")
    mode.add_argument("--quick", action="store_true", help="tiny sizes, only to see that the benchmark runs")
    tolerate_any_console()
    options = parser.parse_args(words)
    for name in set(options.names) - set(NAMES):
        parser.error(f"unknown benchmark {name!r}; choose from {', '.join(NAMES)}")
    for name in options.names or NAMES:
        content = import_module(f"benchmarks.{name}").run(options.quick)
        print(f"## {name}\n\n{content}\n", flush=True)
        if options.docs:
            publish(name, content)
    if options.docs:
        machine, packages = hardware(), ", ".join(f"{name} {number}" for name, number in versions().items())
        publish("machine", f"{machine['processor']}, {machine['cores']} cores, {machine['system']}; {packages}.")


if __name__ == "__main__":
    main()
