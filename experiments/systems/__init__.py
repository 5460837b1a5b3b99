"""The ready-made systems: one module each, found by its file name and imported only when it is used."""

import pkgutil
from importlib import import_module, resources
from types import ModuleType

from experiments.wording import quoted, suggestion
from mdp import InputError


def names() -> list[str]:
    return sorted(module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__) if module.name[0] != "_")


def find(name: object) -> ModuleType:
    """The module of a system, with its `Spec`, `solve` and `simulate`."""
    if name not in names():
        raise InputError(f"there is no system {quoted(name)}; {suggestion(str(name), names(), 'systems')}")
    return import_module(f"{__name__}.{str(name).replace('-', '_')}")


def summary(name: str) -> str:
    return (find(name).__doc__ or "").strip().partition("\n")[0]


def example(name: str) -> str:
    """A commented spec to start from."""
    find(name)
    return (resources.files("experiments") / "examples" / f"{name}.toml").read_text(encoding="utf-8")
