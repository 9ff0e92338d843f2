"""Cycles, collapse thresholds and optimal harvests of ODEs with state-triggered impulses.

The names in `__all__`, and those of `jaximp.plot`, are the public interface. Every other module
is private.
"""

import lazy_loader

from . import edition  # noqa: F401

__version__ = "0.1.0"

# The names are listed in __init__.pyi. They load on first use, so that `jaximp --help` need not
# import JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
