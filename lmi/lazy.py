"""A package's public names, imported when first used, so that a program pays only for what it needs."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def on_first_use(space: dict[str, Any], homes: dict[str, str]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's `__getattr__` and `__dir__`. `homes` has each module's names, with spaces between them."""
    modules = {name: module for module, names in homes.items() for name in names.split()}

    def find(name: str) -> Any:
        package = space["__name__"]
        if name in modules:
            space[name] = getattr(import_module(modules[name]), name)
            return space[name]
        try:
            if name.isidentifier() and not name.startswith("_"):
                return import_module(f"{package}.{name}")
        except ModuleNotFoundError as error:
            if error.name != f"{package}.{name}":
                raise
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find, lambda: sorted({*space, *modules})
