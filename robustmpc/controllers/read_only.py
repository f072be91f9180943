"""Controllers prepare their work when they are built, so a changed attribute would be ignored or would corrupt it."""

from typing import Any


class ReadOnly:
    """Public attributes can be set once, while the object is built. Its constructor ends with `_seal`."""

    _sealed = False

    def _seal(self) -> None:
        self._sealed = True

    def __setattr__(self, name: str, value: Any) -> None:
        self._refuse(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._refuse(name)
        super().__delattr__(name)

    def _refuse(self, name: str) -> None:
        if self._sealed and not name.startswith("_"):
            kind = type(self).__name__
            raise AttributeError(
                f"{name} cannot be changed once a controller is built; build a new controller, a new {kind}"
            )
