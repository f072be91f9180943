"""Gives each argument in the API reference the default of its signature.

Where a docstring lists several arguments on one line, the parser would give them all the first one's.
"""

from typing import Any

import griffe


class OwnDefaults(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        _correct(func)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        _correct(cls)


def _correct(item: griffe.Function | griffe.Class) -> None:
    for section in item.docstring.parsed if item.docstring else ():
        for listed in section.value if section.kind is griffe.DocstringSectionKind.parameters else ():
            if listed.name in item.parameters:
                listed.default = item.parameters[listed.name].default
