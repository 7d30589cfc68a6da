"""Derivatives of PennyLane circuits by quantum non-demolition measurement (QNDM).

Importing the package registers ``diff_method="qndm"``. The names below are its whole public API.
"""

from .analysis.comparison import compare
from .analysis.error_bars import estimate_gradient
from .analysis.resources import estimate_resources
from .errors import (
    BiasWarning,
    FallbackWarning,
    OptionError,
    QNDMError,
    QNDMWarning,
    SizeLimitError,
    UnsupportedError,
    VisibilityWarning,
)
from .optimizers import NewtonOptimizer
from .protocol.coupling import DetectorCoupling
from .workflow.device import qndm_device
from .workflow.registration import register as _register
from .workflow.transforms import (
    characteristic_function,
    qndm_derivative,
    qndm_grad,
    qndm_hessian,
    qndm_metric_tensor,
)

__version__ = "0.1.0"

__all__ = [
    "BiasWarning",
    "DetectorCoupling",
    "FallbackWarning",
    "NewtonOptimizer",
    "OptionError",
    "QNDMError",
    "QNDMWarning",
    "SizeLimitError",
    "UnsupportedError",
    "VisibilityWarning",
    "characteristic_function",
    "compare",
    "estimate_gradient",
    "estimate_resources",
    "qndm_derivative",
    "qndm_device",
    "qndm_grad",
    "qndm_hessian",
    "qndm_metric_tensor",
]

_register()
