"""A digest of a sweep that is the same in every run, and changes with its spec, its data or its code."""

import hashlib
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle

_DATA_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".json", ".toml", ".npy", ".npz", ".drn", ".tra")
_PROJECT = ("mdp", "discretize", "policies", "experiments")


def fingerprint(*things: Any) -> str:
    digest = hashlib.sha256()
    _Describer(types.SimpleNamespace(write=digest.update)).dump(things)
    return digest.hexdigest()


def is_users(module: str | None) -> bool:
    """Whether a module is the user's own work (a script, a notebook, a file beside them) and not a library."""
    if module is None or module == "__main__" or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    if not file or module.partition(".")[0] in (*_PROJECT, *sys.stdlib_module_names):
        return False
    return not {"site-packages", "dist-packages"} & set(Path(file).parts)


class _Describer(cloudpickle.Pickler):
    """Pickle walks the objects. What it would only name, or would write differently in each run, is described here."""

    def persistent_id(self, thing: Any) -> Any:
        if isinstance(thing, set | frozenset):
            return sorted(map(repr, thing))
        if isinstance(thing, str | Path) and str(thing).lower().endswith(_DATA_ENDINGS):
            try:
                with Path(thing).open("rb") as file:
                    return str(thing).encode(errors="replace"), hashlib.file_digest(file, "sha256").digest()
            except (OSError, ValueError):
                return None
        return None

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, types.CodeType):
            return tuple, ((thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames),)
        if isinstance(thing, types.ModuleType) and is_users(thing.__name__) and getattr(thing, "__file__", None):
            return tuple, ((Path(str(thing.__file__)).read_bytes(),),)
        if type(thing).__name__ == "CPUDispatcher":  # numba gives each compiled function a random name
            return tuple, ((thing.py_func,),)
        if isinstance(thing, types.FunctionType | type) and is_users(thing.__module__):
            # The contents go in as state, which is written after the thing itself, so a recursive function ends.
            return tuple, ((thing.__qualname__,),), _contents(thing)
        return super().reducer_override(thing)


def _contents(thing: Any) -> Any:
    if isinstance(thing, type):
        parts = {name: getattr(part, "__func__", getattr(part, "fget", part)) for name, part in vars(thing).items()}
        kinds = types.FunctionType | int | float | str | tuple | list
        return thing.__bases__, {
            k: part for k, part in parts.items() if isinstance(part, kinds) and k != "__slotnames__"
        }
    used = {name: thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__}
    return thing.__code__, thing.__defaults__, thing.__kwdefaults__, thing.__closure__, used


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for part in code.co_consts:
        if isinstance(part, types.CodeType):
            yield from _names(part)
