import numpy as np
import pytest

from pennylane_qndm.compiler.repeats import equal_pieces, pieces_in_jobs
from pennylane_qndm.devices.description import DeviceInfo


@pytest.mark.parametrize("seed", range(20))
def test_equal_pieces_keep_the_total_and_lose_little(seed):
    rng = np.random.default_rng(seed)
    least, most = [(1, 10**7), (100, 5000)][seed % 2]
    shots = least + rng.lognormal(rng.uniform(4, 9), rng.uniform(0, 2), rng.integers(1, 200))
    shots = shots.astype(int)
    pieces = equal_pieces(shots.tolist(), (least, most), 0.03)
    (size,) = {count for circuit in pieces for count in circuit}
    run = np.array(list(map(sum, pieces)))
    assert least <= size <= most
    assert run.sum() <= shots.sum()
    # The best shots are in proportion to the circuits' weights, so the variance is Σ shots² / run.
    assert (shots**2 / run).sum() <= (1.03 if least == 1 else 1.05) * shots.sum()


def test_equal_shots_are_left_alone():
    assert equal_pieces([300] * 4, (1, 1000), 0.03) == [[300]] * 4


@pytest.mark.parametrize("seed", range(20))
def test_a_batch_is_never_cut_into_crumbs(seed):
    rng, step = np.random.default_rng(seed), [1, 64][seed % 2]
    shots = step + rng.lognormal(rng.uniform(1, 7), rng.uniform(0, 2), 100).astype(int)
    device = DeviceInfo(repeats_are_free=True, shots_range=(step, 10**7), shots_step=step)
    pieces = pieces_in_jobs(shots.tolist(), device)
    sizes = {circuit[0] for circuit in pieces}
    assert len(sizes) <= 2
    for size in sizes:
        repeats = [len(circuit) for circuit in pieces if circuit[0] == size]
        assert size % step == 0
        assert size >= 64 or np.mean(repeats) <= 2.5
    run = np.array(list(map(sum, pieces)))
    assert run.sum() <= shots.sum()
    assert (shots**2 / run).sum() <= 1.25 * shots.sum()
