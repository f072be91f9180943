"""Users' labels stay text, unless they are marked as mathematics."""

import re

_CONTROLS = re.compile(r"\x1b\[[\d;?]*[A-Za-z]|[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")


class Math(str):
    r"""A label whose parts between dollar signs are mathematics, in plots and in LaTeX tables. Other text stays text.

    Parameters
    ----------
    text : str

    Examples
    --------
    >>> import robustmpc as rm
    >>> pendulum = rm.LinearSystem(1.1, 1).labelled([rm.Math(r"$\theta$ (rad)")])
    """

    def __new__(cls, text: str) -> "Math":
        return super().__new__(cls, text)


def printable(text: str) -> str:
    """Return text without a terminal's escape sequences and control characters. Tabs and line ends stay."""
    return _CONTROLS.sub("", text)
