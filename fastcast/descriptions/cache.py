"""The cache that users may hand to `forecast`."""

from contextlib import AbstractContextManager

from ..support.cache import Store, using


class SkyCache:
    """Keeps the work that depends only on the sky, for later forecasts: `forecast(setup, cache=cache)`.

    It takes no arguments, and holds about 500 MB at most. Skies are recognised by their contents when first
    seen, so do not write to a large array that a sky reads in place.

    Attributes:
        store: The work that is kept. Only fastcast's own steps read and fill it.

    Example:
        >>> setup, cache = fastcast.load(), fastcast.SkyCache()
        >>> setups = [fastcast.override(setup, {"instrument.depth_scale": scale}) for scale in (1, 2)]
        >>> deep, shallow = (fastcast.forecast(each, cache=cache).cosmology["r"] for each in setups)
        >>> deep.sigma < shallow.sigma
        True
    """

    def __init__(self) -> None:
        self.store = Store()


def sharing(cache: SkyCache | None) -> AbstractContextManager[None]:
    """A block in which forecasts share their work through this cache, if there is one."""
    return using(None if cache is None else cache.store)
