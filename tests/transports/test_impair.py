from itertools import islice

import numpy as np
import pytest

from transports.errors import TransportError
from transports.impair import Network, endless_loss, loss_flags


@pytest.mark.parametrize(("burst", "mean_run"), [(None, 1 / 0.9), (1, 1 / 0.9), (4, 4)])
def test_loss_has_the_share_and_the_burst_length_asked_for(burst, mean_run):
    flags = loss_flags(200_000, 0.1, burst, 1)
    assert flags.mean() == pytest.approx(0.1, rel=0.05)
    assert flags.sum() / np.sum(flags[1:] & ~flags[:-1]) == pytest.approx(mean_run, rel=0.05)


def test_a_seed_gives_one_pattern_in_both_forms():
    assert loss_flags(500, 0.2, 3, 7).tolist() == list(islice(endless_loss(0.2, 3, 7), 500))
    assert (loss_flags(500, 0.2, 3, 7) != loss_flags(500, 0.2, 3, 8)).any()
    assert loss_flags(99, 1, 3).all() and not loss_flags(99, 0, 3).any()


@pytest.mark.parametrize(("loss", "burst"), [(10, 1), (float("nan"), 1), (0.1, 0.5), (0.9, 2)])
def test_loss_that_cannot_be_is_refused_at_once(loss, burst):
    with pytest.raises(TransportError, match="give"):
        endless_loss(loss, burst)


def test_the_network_delays_overtakes_and_repeats_but_loses_nothing():
    network = Network(jitter_ms=5, reorder=0.1, duplicate=0.2)
    times, items = zip(*network.carry(((k * 0.02, k) for k in range(5000)), 0.02), strict=True)
    assert list(times) == sorted(times) and set(items) == set(range(5000))
    assert len(items) == pytest.approx(6000, rel=0.03)
    delays = np.array(times) - 0.02 * np.array(items)
    assert delays.min() >= 0 and np.mean(delays > 0.02) == pytest.approx(0.1, rel=0.15)
