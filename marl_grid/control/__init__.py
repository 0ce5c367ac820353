"""Controllers to use, subclass, mix and wrap, and policies from other libraries.

The names in `__all__` are public, and each is imported on first use. The modules are private.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
