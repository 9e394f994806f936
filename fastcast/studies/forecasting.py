"""The public `forecast`, which reads a set-up if it must and hands it to the pipeline."""

import os
from collections.abc import Mapping
from typing import Any

from ..descriptions.result import Result
from ..descriptions.setup import Setup
from ..pipeline import analyse
from ..support.cache import SkyCache, sharing


def forecast(setup: Setup | Mapping[str, Any] | str | os.PathLike[str], *, cache: SkyCache | None = None) -> Result:
    """Forecast the bias and error on r after foreground cleaning, by the method of arXiv:1609.03807.

    It fits the spectral parameters (Eqs. 7 and 9), finds the residuals in the cleaned map (Eq. 23), and puts them
    into the likelihood of the cosmology, averaged over CMB and noise (Eq. 35).

    Args:
        setup: A `Setup`, the name of a set-up file, or its tables as a dict.
        cache: A `SkyCache`, in which forecasts share the work whose inputs are the same.

    Returns:
        A `Result`. Its `cosmology["r"]` holds the fitted `value` of r, its `bias`, `sigma` and `upper_95`. Read its
        `warnings` before you quote them.

    Raises:
        InputError: The set-up cannot be used, or would not fit in memory.
        NumericalError: It is valid, but has no trustworthy answer.

    Examples:
        The tables that are left out are those of the paper's demonstration.

        >>> import fastcast
        >>> result = fastcast.forecast({"cosmology": {"r": 0.01}})  # or fastcast.forecast("setup.toml")
        >>> r = result.cosmology["r"]
        >>> print(f"r = {r.value:.4f} ± {r.sigma:.4f}")
        r = 0.0100 ± 0.0009
    """
    if not isinstance(setup, Setup):
        from ..io.setups.loading import load  # a set-up that was built in Python is spared the readers' imports

        setup = load(setup)
    with sharing(cache):
        return analyse(setup).result()
