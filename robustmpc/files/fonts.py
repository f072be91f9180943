"""Fonts for users' names, in scripts that Matplotlib's own font lacks."""

import warnings
from functools import cache
from typing import Any

from lmi.errors import InputNote


@cache
def _characters(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(FT2Font(path).get_charmap())
    except (RuntimeError, OSError):
        return frozenset()


@cache
def _family_with(character: str) -> str | None:
    from matplotlib.font_manager import fontManager

    fonts = (font for font in fontManager.ttflist if font.style == "normal" and "Last Resort" not in font.name)
    return next((font.name for font in fonts if ord(character) in _characters(font.fname)), None)


def with_fonts(figure: Any) -> Any:
    """Give each text of a figure the installed fonts that it needs, and say which texts have none."""
    from matplotlib.font_manager import findfont
    from matplotlib.text import Text

    lacking = []
    for text in figure.findobj(lambda artist: isinstance(artist, Text) and not artist.get_text().isascii()):
        known = _characters(str(findfont(text.get_fontproperties())))
        families = {_family_with(c) for c in text.get_text() if ord(c) not in known and not c.isspace()}
        text.set_fontfamily([*text.get_fontfamily(), *sorted(filter(None, families))])
        lacking += [text.get_text()] * (None in families)
    for name in lacking[:1]:
        note = f"no installed font has the script of {name!r}, so the plots show boxes; install one, such as Noto"
        warnings.warn(note, InputNote, stacklevel=3)
    return figure
