"""The policy of several units as tables, in the units' own readings."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from experiments.answer import Table
from experiments.distributions import WearProcess
from experiments.systems.condition_based.spec import Spec

FAILED = "failed"


@dataclass(frozen=True, eq=False)
class Column(Sequence):
    """A column of `labels[code]`, which takes no memory beyond its `codes`, though there are millions of states."""

    labels: Sequence[Any]
    codes: np.ndarray

    def __len__(self) -> int:
        return self.codes.size

    def __getitem__(self, row: Any) -> Any:
        codes = self.codes.flat[row]
        return [self.labels[code] for code in codes] if isinstance(row, slice) else self.labels[codes]

    def __iter__(self) -> Iterator[Any]:
        return itertools.chain.from_iterable(self[row : row + 4096] for row in range(0, len(self), 4096))


@dataclass(frozen=True)
class _Sets(Sequence):
    """The name of each set of units, by its bits."""

    units: int

    def __len__(self) -> int:
        return 2**self.units

    def __getitem__(self, code: Any) -> Any:
        bits = f"{range(len(self))[code]:0{self.units}b}"
        return " & ".join(str(number) for number, bit in enumerate(bits, 1) if bit == "1") or "none"


def tables(spec: Spec, levels: Sequence[np.ndarray], sets: np.ndarray) -> dict[str, Table]:
    """A row for each state; and the first two units against each other, at few enough levels to take in at a glance."""
    names, columns, few = _Sets(sets.ndim), {}, []
    for number, unit in enumerate(spec.members):
        codes = np.indices([*sets.shape], sparse=True)[number]
        readings = unit.wear.reading_at(levels[number]).astype(float if isinstance(unit.wear, WearProcess) else int)
        columns[f"unit {number + 1}"] = Column([*readings.tolist(), FAILED], np.broadcast_to(codes, sets.shape))
        # Enough digits to tell the readings apart, however far they are from 0.
        digits = 3 + int(math.log10(max(np.abs(readings).max() / unit.wear.failure_wear, 1)))
        shown = range(0, len(readings), math.ceil(len(readings) / 9))
        few.append({f"{readings[at]:.{digits}g}": at for at in shown} | {FAILED: -1})
    pair = sets.reshape(*sets.shape[:2], -1)[:, :, 0]
    cells = {name: [names[pair[row, column]] for row in few[0].values()] for name, column in few[1].items()}
    nearest = " (take the nearest row)" * any(isinstance(unit.wear, WearProcess) for unit in spec.members)
    title = f"units to replace, by the wear of unit 1 (down) and 2 (across){', the others new' * (sets.ndim > 2)}"
    return {
        "overview": Table(title, {"wear": list(few[0]), **cells}),
        "policy": Table(
            f"units to replace in every state{nearest}", columns | {"replace": Column(names, sets.ravel())}
        ),
    }
