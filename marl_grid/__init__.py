"""Train and stress-test reinforcement-learning controllers of microgrids.

The names in `__all__` are the public API, with those in the `__all__` of `components`, `control` and `rl`. They keep
working in later versions. Every other module is private. `__init__.pyi` lists the names, and each is imported on first
use, so that importing the package costs nothing.
"""

import lazy_loader

from marl_grid import _aliases

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name != "__version__"]
_aliases.install()
