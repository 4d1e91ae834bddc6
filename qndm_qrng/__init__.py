"""A quantum random-number generator certified by non-demolition measurements.

``__init__.pyi`` lists the whole public API. Its names load on first use, so that importing the
package imports neither Qiskit nor Matplotlib.
"""

import lazy_loader as _lazy_loader

from qndm_qrng._version import __version__ as __version__

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
