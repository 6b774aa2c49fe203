"""Total-variation denoising and NMF unmixing of hyperspectral cubes.

The names in `__init__.pyi` are the public interface. Every submodule is private.
"""

import lazy_loader

# Each is imported on first use, so that the command can catch Ctrl-C from its very start.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
