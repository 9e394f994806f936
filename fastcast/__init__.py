"""Forecast the bias and error on the tensor-to-scalar ratio after foreground cleaning.

The method is that of Stompor, Errard & Poletti 2016, arXiv:1609.03807. Start with `help(fastcast.forecast)`.

The names in `__init__.pyi` are the whole public interface. Each is imported at its first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
