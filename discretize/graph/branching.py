"""Running a function that was written for one state on many at once.

The function gets arrays. Where it asks whether a condition holds and the states disagree, it is run again on each
side. The outcomes of its comparisons are recorded, because it can only jump or bend where one of those changes.
"""

import math
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from numbers import Real
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from mdp.arrays import Ints

MAX_BRANCHES = 200

Branches = list[tuple[Ints, Any]]
"""Increasing positions among the states, each with the function's value there, in which arrays have that length."""

_record: ContextVar[list[Any] | None] = ContextVar("record", default=None)
recording_ties: ContextVar[bool] = ContextVar("recording_ties", default=False)
"""While it is set, a comparison records whether its two sides are equal, in place of its outcome."""

_COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal}
_EXTREMES = {np.maximum, np.minimum, np.fmax, np.fmin}
_STEPS = {np.floor, np.ceil, np.rint, np.trunc, np.sign, np.floor_divide, np.heaviside}
_ARITHMETIC = {np.add, np.subtract, np.negative, np.multiply}
_ELEMENTARY = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "sin", "cos", "tan", "tanh", "fabs", "hypot")
_ARRAY_MATH = SimpleNamespace(**vars(math) | {name: getattr(np, name) for name in _ELEMENTARY})


class _Disagree(BaseException):
    """Not an `Exception`, so that the user's own handlers let it pass."""


class Many(np.ndarray):
    """One variable at many states, which behaves as a Python number does wherever it can."""

    def __bool__(self) -> bool:
        truth = self.view(np.ndarray).astype(bool)
        if truth.all() or not truth.any():
            return bool(truth.flat[0])
        raise _Disagree(truth)

    def __float__(self) -> float:
        if self.size != 1:
            raise TypeError("many states are not one number")
        return float(self.item())

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            raise TypeError("a reduction would mix the states")
        options.pop("out", None)  # so that `wear += 1` leaves the caller's array alone
        plain = [x.view(np.ndarray) if isinstance(x, Many) else x for x in inputs]
        if ufunc in _ARITHMETIC:  # True + True is 2 in Python, and True in numpy
            plain = [x.astype(int) if getattr(x, "dtype", None) == np.bool_ else x for x in plain]
        result = ufunc(*plain, **options)
        if (record := _record.get()) is not None and (side := _side(ufunc, plain, result)) is not None:
            record.append(side)
        return result.view(Many) if isinstance(result, np.ndarray) else result

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is np.interp and (record := _record.get()) is not None:
            record.append(np.searchsorted(arguments[1], np.asarray(arguments[0])))
        result = super().__array_function__(function, types, arguments, options)
        if function in (np.searchsorted, np.digitize) and (record := _record.get()) is not None:
            record.append(np.asarray(result))
        return result.view(Many) if isinstance(result, np.ndarray) and result.shape == self.shape else result


def _side(ufunc: Any, inputs: list[Any], result: Any) -> Any:
    """Which smooth piece of the operation each state lies on; None if it has only one."""
    if ufunc in _COMPARISONS and recording_ties.get():
        return inputs[0] == inputs[1]
    if ufunc in _COMPARISONS or ufunc in _STEPS:
        return result
    if ufunc in _EXTREMES:
        return inputs[0] < inputs[1]
    if ufunc in (np.absolute, np.fabs):
        return inputs[0] < 0
    if ufunc is np.remainder:
        return inputs[0] // inputs[1]
    return np.sign(inputs[0] - result) if ufunc.__name__ == "clip" else None


def with_array_math(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of the function in which `math.exp` and the like are numpy's, which take arrays."""
    if not isinstance(function, FunctionType):
        return function
    twins = {id(math): _ARRAY_MATH} | {id(getattr(math, name)): getattr(np, name) for name in _ELEMENTARY}
    known = function.__globals__
    changes = {name: twins[id(known[name])] for name in function.__code__.co_names if id(known.get(name)) in twins}
    if not changes:
        return function
    copy = FunctionType(
        function.__code__, known | changes, function.__name__, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def together(call: Callable[..., Any], arguments: Mapping[str, Any], size: int, codes: Any = None) -> Branches:
    """`call(**arguments)` on arrays. If `codes` is given, it receives a hash of the branches taken at each state."""
    done: Branches = []
    pending = [np.arange(size)]
    while pending:
        index = pending.pop()
        record: list[Any] | None = None if codes is None else []
        token = _record.set(record)
        try:
            given = {name: (x if len(index) == size else x[index]).view(Many) for name, x in arguments.items()}
            done.append((index, _plain(call(**given), len(index))))
        except _Disagree as split:
            if len(done) + len(pending) > MAX_BRANCHES or split.args[0].shape != index.shape:
                raise TypeError("the function branches too finely for arrays") from None
            pending += [index[split.args[0]], index[~split.args[0]]]
            continue
        finally:
            _record.reset(token)
        for side in record or ():
            codes[index] = mixed(codes[index], np.nan_to_num(side, posinf=0, neginf=0).astype(np.int64))
    return done


def mixed(codes: Any, more: Any) -> Any:
    return codes * np.uint64(1_000_003) + np.asarray(more).astype(np.uint64) + np.uint64(1)


def _plain(value: Any, size: int) -> Any:
    if isinstance(value, np.ndarray):
        if value.shape not in ((), (size,)):
            raise TypeError("the result has no entry for each state")
        return value.view(np.ndarray) if value.ndim else value.item()
    if isinstance(value, dict):
        return {key: _plain(item, size) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_plain(item, size) for item in value)
    return value


def gathered(results: list[Any], which: Ints) -> Branches:
    """Results of single calls, of which state `i` has number `which[i]`, as branches."""
    if all(isinstance(result, float) for result in results):
        return [(np.arange(len(which)), np.array(results)[which])]
    kinds: dict[Any, list[int]] = {}
    for number, result in enumerate(results):
        kinds.setdefault(_kind(result), []).append(number)
    kind_of, place = np.empty(len(results), np.intp), np.empty(len(results), np.intp)
    for kind, numbers in enumerate(kinds.values()):
        kind_of[numbers], place[numbers] = kind, np.arange(len(numbers))
    order = np.argsort(kind_of[which], kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(kind_of[which]))[:-1])
    return [
        (index, _stacked([results[number] for number in numbers], place[which[index]]))
        for index, numbers in zip(parts, kinds.values(), strict=True)
    ]


def is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _kind(value: Any) -> Any:
    """What results must share to be stacked: everything but their real numbers."""
    if isinstance(value, float):
        return float
    if isinstance(value, dict):
        return tuple((key, _kind(item)) for key, item in value.items())
    if type(value) in (list, tuple):
        return type(value), *map(_kind, value)
    return value if is_hashable(value) else id(value)


def _stacked(values: list[Any], index: Ints) -> Any:
    first = values[0]
    if isinstance(first, float):
        return np.array(values)[index]
    if isinstance(first, dict):
        return {key: _stacked([value[key] for value in values], index) for key in first}
    if type(first) in (list, tuple):
        return type(first)(_stacked(list(column), index) for column in zip(*values, strict=True))
    return first


def agrees(many: Any, position: int, single: Any) -> bool:
    """Whether a result on arrays, at one position, is what a call at that state alone gave."""
    if isinstance(many, np.ndarray):
        many = many[position]
    if isinstance(many, dict) and isinstance(single, dict):
        return many.keys() == single.keys() and all(agrees(many[key], position, single[key]) for key in many)
    if type(many) in (list, tuple) and type(single) in (list, tuple):
        return len(many) == len(single) and all(agrees(a, position, b) for a, b in zip(many, single, strict=True))
    if isinstance(many, Real | np.bool_) and isinstance(single, Real | np.bool_ | np.ndarray):
        return bool(np.isclose(float(many), float(single), rtol=1e-9, atol=0, equal_nan=True))
    return not hasattr(many, "cdf") and bool(many == single)
