"""A family of skies: set-up keys drawn from stated distributions."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..io.setups import schema
from ..io.setups.dotted import flattened, table_name
from ..support import limits
from ..support.errors import InputError, integer, number


class Family:
    """Each draw of each key has its own random stream, so adding a key or draws leaves the rest unchanged."""

    def __init__(self, table: Mapping[str, Any], channels: int) -> None:
        given = schema.validate(schema.FamilyTable, dict(table), "family")
        self.draws = integer("family.draws", given.draws, 1, limits.SCAN_POINTS)
        self.seed = given.seed
        self.laws: dict[str, tuple[str, list[float]]] = {}
        self.per_channel = False
        extra = flattened(
            given.model_extra or {}, lambda value: any(isinstance(x, list | tuple) for x in value.values())
        )
        for key, value in extra.items():
            table_name(key)
            laws = schema.validate(schema.DistributionTable, value, where := f"family.{key}").given()
            per_channel = laws.pop("per_channel", False)
            if len(laws) != 1:
                raise InputError(f"{where} needs one of normal, lognormal, uniform, integers")
            ((law, (first, second)),) = laws.items()
            number(f"{where}.{law}", first, above=0 if law == "lognormal" else -np.inf)
            number(f"{where}.{law}'s second number", second, least=first if law in ("uniform", "integers") else 0)
            keys = [f"{key}.{k}" for k in range(channels)] if per_channel else [key]
            self.per_channel |= per_channel
            self.laws |= dict.fromkeys(keys, (law, [first, second]))
        if not self.laws:
            raise InputError('family draws nothing. Add a key: "sky.components.dust.beta" = { normal = [1.54, 0.04] }.')

    def draw(self, index: int) -> dict[str, float]:
        """The value of each key in one draw."""
        values = {}
        for key, (law, (first, second)) in self.laws.items():
            random = np.random.default_rng([self.seed, index, zlib.crc32(key.encode())])
            if law == "integers":
                values[key] = float(random.integers(int(first), int(second), endpoint=True))
            else:
                values[key] = getattr(random, law)(np.log(first) if law == "lognormal" else first, second)
        return values
