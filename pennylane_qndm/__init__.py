"""Derivatives of PennyLane circuits by quantum non-demolition measurement (QNDM).

Importing the package registers ``diff_method="qndm"``. The names below are its whole public API.
"""

from .circuits.couplings.operation import DetectorCoupling
from .devices.records.account import read_journal
from .errors import (
    BiasWarning,
    FallbackWarning,
    JournalError,
    OptionError,
    QNDMError,
    QNDMWarning,
    SizeLimitError,
    UnsupportedError,
    VisibilityWarning,
)
from .frontend.autodiff.registration import register as _register
from .frontend.autodiff.wrapper import qndm_device
from .frontend.transforms.public import (
    characteristic_function,
    qndm_derivative,
    qndm_grad,
    qndm_hessian,
    qndm_metric_tensor,
)
from .options import QNDMOptions
from .tools.comparison.entry import compare
from .tools.error_bars import (
    estimate_gradient,
    estimate_hessian,
    estimate_metric_tensor,
)
from .tools.expvals import estimate_expval
from .tools.optimizers.minimizing import minimize
from .tools.optimizers.newton import NewtonOptimizer
from .tools.resources import estimate_resources

__version__ = "0.5.0"

__all__ = [
    "BiasWarning",
    "DetectorCoupling",
    "FallbackWarning",
    "JournalError",
    "NewtonOptimizer",
    "OptionError",
    "QNDMError",
    "QNDMOptions",
    "QNDMWarning",
    "SizeLimitError",
    "UnsupportedError",
    "VisibilityWarning",
    "characteristic_function",
    "compare",
    "estimate_expval",
    "estimate_gradient",
    "estimate_hessian",
    "estimate_metric_tensor",
    "estimate_resources",
    "minimize",
    "qndm_derivative",
    "qndm_device",
    "qndm_grad",
    "qndm_hessian",
    "qndm_metric_tensor",
    "read_journal",
]

_register()
