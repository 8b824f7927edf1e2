"""An import hook that answers to the old names in `names.toml`.

`from tariffs.tally import Tally` gives the class `tariffs.engine.determinants.Determinants` itself, and
`tariffs.tally` is that same module, so `isinstance` and patching work under either name.
"""

import sys
import tomllib
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

_TABLE: dict[str, dict[str, str]] = tomllib.loads(Path(__file__).with_name("names.toml").read_text("utf-8"))
_MOVED_MODULES = _TABLE.pop("modules")
_PARENTS_OF_MOVED = {name.rpartition(".")[0] for name in _MOVED_MODULES}


def install(package: str) -> None:
    """Called by each top-level package as it is imported."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
    _add_old_names(sys.modules[package])


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if name in _MOVED_MODULES:
            return ModuleSpec(name, _MovedModuleLoader())  # type: ignore[arg-type]
        # A top-level package has no `path`, and adds its own old names through `install`.
        if path is None or not (name in _TABLE or name in _PARENTS_OF_MOVED):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec:
            spec.loader = _OldNamesLoader(spec.loader)  # type: ignore[assignment]
        return spec


class _MovedModuleLoader:
    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        # An import returns whatever stands in `sys.modules` once the module has run.
        sys.modules[placeholder.__name__] = import_module(_MOVED_MODULES[placeholder.__name__])


class _OldNamesLoader:
    """Loads a module as usual, then adds the names that it and its classes once had."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        _add_old_names(module)


def _add_old_names(module: ModuleType) -> None:
    forwards: dict[str, _Forward] = {}
    for old, new in _TABLE.get(module.__name__, {}).items():
        class_name, _, member = old.rpartition(".")
        if class_name:
            setattr(getattr(module, class_name), member, _Forward(new))
        else:
            forwards[old] = _Forward(new)
    # Python looks for descriptors on an object's class, so the module gets a class of its own.
    module.__class__ = type("module", (_ModuleWithOldNames,), forwards)


class _ModuleWithOldNames(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if (submodule := f"{self.__name__}.{name}") in _MOVED_MODULES:
            return import_module(submodule)
        if name == "__all__" and self.__name__ in _TABLE:  # for `from module import *`
            names = [*vars(self), *_TABLE[self.__name__]]
            return [each for each in names if each.isidentifier() and not each.startswith("_")]
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


class _Forward:
    """Passes the use of an old name on to `new`, which is "name" on the same object or "module:name"."""

    def __init__(self, new: str) -> None:
        self._module, _, self._name = new.rpartition(":")

    def __get__(self, instance: object, owner: type) -> Any:
        return getattr(self._holder(owner if instance is None else instance), self._name)

    def __set__(self, instance: object, value: object) -> None:
        setattr(self._holder(instance), self._name, value)

    def __delete__(self, instance: object) -> None:
        delattr(self._holder(instance), self._name)

    def _holder(self, instance: object) -> object:
        return import_module(self._module) if self._module else instance
