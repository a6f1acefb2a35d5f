"""Sparse large-scale tomography: exact ray tracing, tuned operators and Krylov solvers.

Start with `invert` for travel times, `reconstruct` for an X-ray scan, `solve` for your own matrix,
and `appraise` for resolution and uncertainty. The names in `__all__` are the whole public
interface.
"""

import lazy_loader

import tomo_kernels
from tomo import _progress
from tomo._version import __version__ as __version__

tomo_kernels.before_compiling.append(_progress.say_compiling_if_watched)

# __init__.pyi lists the names, for this loader, for editors and for type checkers.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
