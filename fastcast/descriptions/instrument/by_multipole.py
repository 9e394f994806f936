"""What an instrument's tables over ℓ have in common: its noise curves, beams and transfer functions."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class ByMultipole:
    """Read-only values, with ℓ from 0 along their last axis. NaN means not given."""

    values: np.ndarray = field(repr=False)
    source: Any = None  # how a set-up file names them

    def __post_init__(self) -> None:
        self.values.flags.writeable = False

    @cached_property
    def digest(self) -> str:
        """Equal only for equal values. Saved scans hold it, so it must not change."""
        return hashlib.sha256(repr(self.values.shape).encode() + self.values.tobytes()).hexdigest()
