"""The scale head, its loss, and training."""

import numpy as np
import pytest
from scipy import stats

torch = pytest.importorskip("torch")

from tsfm_calib.models.networks import ScaleHead, Schedule, gaussian_nll, train  # noqa: E402  # noqa: E402


def test_the_loss_is_the_normal_log_likelihood_of_the_known_errors():
    error, scale = np.array([3.0, np.nan, -40.0]), np.array([2.0, 1.0, 25.0])
    expected = -np.nanmean(stats.norm.logpdf(error, scale=scale)) - np.log(2 * np.pi) / 2
    assert gaussian_nll(torch.tensor(error), torch.tensor(scale)).item() == pytest.approx(expected)


@pytest.mark.parametrize(("cell", "remembers"), [("gru", True), ("lstm", True), ("mlp", False)])
def test_only_a_recurrent_head_hands_the_past_to_the_future(cell, remembers):
    head, future = ScaleHead(3, 5, 4, cell), torch.ones(1, 2, 3)
    calm, wild = (head(torch.full((1, 6, 3), size), future)[1] for size in (0.0, 5.0))
    assert calm.shape == (1, 8)
    assert (calm > 0).all()
    assert torch.equal(calm, wild) != remembers


def test_training_stops_early_and_keeps_the_best_weights():
    network = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.zeros_(network.weight)
    batches = []

    def batch_loss():
        batches.append(None)
        return -network.weight.sum()

    best = train(network, batch_loss, lambda: (network.weight.sum() - 0.3).abs(), Schedule(50, 1, patience=2, rate=0.1))
    assert (best, len(batches)) == (3, 5)
    assert network.weight.item() == pytest.approx(0.3, abs=1e-4)


def test_decay_shrinks_the_weights_and_spares_the_biases():
    network = torch.nn.Linear(1, 1)
    torch.nn.init.ones_(network.weight)
    torch.nn.init.ones_(network.bias)
    train(network, lambda: 0 * network(torch.ones(1)).sum(), network.weight.sum, Schedule(3, 1, 1, rate=0.1, decay=2))
    assert (network.weight.item(), network.bias.item()) == pytest.approx((0.8**3, 1))
