"""How long whole commands take, against importing NumPy."""

import subprocess
import sys
from time import perf_counter

import numpy as np

from robustmpc.files.output import markdown_text

COMMANDS = ("--help", "cases", "solve two-mass-spring")


def _seconds(*words: str) -> float:
    start = perf_counter()
    subprocess.run([sys.executable, *words], check=True, capture_output=True)
    return perf_counter() - start


def run(quick: bool = False) -> str:
    calls = [("-c", "import numpy"), *(("-m", "robustmpc", *command.split()) for command in COMMANDS)]
    numpy, *others = np.median([[_seconds(*call) for call in calls] for _ in range(1 if quick else 15)], axis=0)
    rows = [
        [f"robustmpc {name}", f"{own:.2f}", f"{own / numpy:.1f}"] for name, own in zip(COMMANDS, others, strict=True)
    ]
    return markdown_text(["Command", "seconds", "÷ importing NumPy"], rows)
