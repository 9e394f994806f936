"""A family of skies: set-up keys that are drawn from stated distributions."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..descriptions.instrument.instrument import Instrument
from ..descriptions.instrument.joined import frequencies_of, named_experiments
from ..io.setups import schema
from ..io.setups.dotted import flattened, table_name
from ..support import limits
from ..support.errors import InputError, integer, number


def over_skies(values: Sequence[float] | np.ndarray) -> float:
    """One number for the bias or σ(r) on each sky: the root mean square, or a single sky's own value with its sign."""
    return float(values[0] if len(values) == 1 else np.sqrt(np.mean(np.square(values))))


class Distribution(NamedTuple):
    """The law of one key. A saved scan hashes it as this pair.

    Its two numbers are (mean, σ) for "normal", (median, σ of the logarithm) for "lognormal", and (low, high) for
    "uniform" and "integers".
    """

    name: str
    numbers: list[float]

    def draw(self, random: np.random.Generator) -> float:
        """One value."""
        first, second = self.numbers
        if self.name == "integers":
            return float(random.integers(int(first), int(second), endpoint=True))
        if self.name == "lognormal":
            return random.lognormal(np.log(first), second)
        return random.normal(first, second) if self.name == "normal" else random.uniform(first, second)


def _checked_distribution(laws: Mapping[str, list[float]], where: str) -> Distribution:
    if len(laws) != 1:
        raise InputError(f"{where} needs one of normal, lognormal, uniform, integers")
    (name,) = laws
    first, second = laws[name]
    is_range = name in ("uniform", "integers")
    number(f"{where}.{name}", first, above=0 if name == "lognormal" else -np.inf)
    number(f"{where}.{name}'s second number", second, least=first if is_range else 0)
    return Distribution(name, [first, second])


def _is_distribution(table: Mapping[str, Any]) -> bool:
    """Whether a table is like {"normal": [0, 1]}, and not one of those that TOML makes of a dotted key."""
    return any(isinstance(value, list | tuple) for value in table.values())


def _channels_of_key(key: str, instrument: Instrument) -> int:
    """An experiment's own key lists its own channels. Any other lists those of all the experiments."""
    own = named_experiments(instrument).get(key.rpartition(".")[0])
    return (frequencies_of(instrument) if own is None else own.frequency).size


class Family:
    """The draws that a [family] table asks for, for an `instrument`.

    Attributes:
        draws: How many there are.
        seed: Of all of them.
        laws: The `Distribution` of each dotted key.
        per_channel: Whether any key is drawn separately for each channel.
    """

    def __init__(self, table: Mapping[str, Any], instrument: Instrument) -> None:
        given = schema.validate(schema.FamilyTable, dict(table), "family")
        self.draws = integer("family.draws", given.draws, 1, limits.SCAN_POINTS)
        self.seed = given.seed
        self.laws: dict[str, Distribution] = {}
        self.per_channel = False
        for key, value in flattened(given.model_extra or {}, _is_distribution).items():
            table_name(key)  # which refuses a key of no table
            laws = schema.validate(schema.DistributionTable, value, f"family.{key}").given()
            keys = [key]
            if laws.pop("per_channel", False):
                keys = [f"{key}.{channel}" for channel in range(_channels_of_key(key, instrument))]
                self.per_channel = True
            self.laws |= dict.fromkeys(keys, _checked_distribution(laws, f"family.{key}"))
        if not self.laws:
            raise InputError('family draws nothing. Add a key: "sky.components.dust.beta" = { normal = [1.54, 0.04] }.')

    def draw(self, index: int) -> dict[str, float]:
        """The value of each key in one draw.

        Each draw of each key has its own random stream, so more keys or draws leave the others as they were.
        """
        values = {}
        for key, law in self.laws.items():
            random = np.random.default_rng([self.seed, index, zlib.crc32(key.encode())])
            values[key] = law.draw(random)
        return values
