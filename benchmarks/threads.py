"""The structured solver with the libraries' default threads, against one thread."""

from benchmarks.common import label, measure
from robustmpc.files.output import markdown_text


def run(quick: bool = False) -> str:
    sizes, lines = [(5, 3)] if quick else [(18, 14), (34, 22), (60, 40)], []
    for size in sizes:
        one, default = (measure([size], ["structured"], threads=count)[size, "structured"].seconds for count in (1, 0))
        lines.append([label(size), f"{one:.3g}", f"{default:.3g}", f"{default / one:.2f}"])
    return markdown_text(["(N, M)", "one thread (s)", "default threads (s)", "ratio"], lines)
