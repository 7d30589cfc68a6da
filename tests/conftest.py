import gc

import jax
import pytest

from tests.examples import OBSERVABLE

jax.config.update("jax_enable_x64", True)


def pytest_collection_finish():
    """Spare the garbage collector the millions of objects that the frameworks import."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(params=["default.qubit", "lightning.qubit"])
def simulator(request):
    return request.param


@pytest.fixture(params=["autograd", "jax", "jax-jit", "torch"])
def framework(request):
    return request.param


@pytest.fixture(params=["standard", "reversed", "hybrid", "auto"])
def mode(request):
    return request.param


@pytest.fixture(autouse=True)
def ungrouped_observable():
    """PennyLane stores its groups in the shared observable, and a journal's digest holds them."""
    OBSERVABLE._grouping_indices = None
