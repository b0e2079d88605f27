"""The trees that `auto` stores as arrays predict what LightGBM's own do."""

import lightgbm
import numpy as np

from tsfm_calib.correctors.auto import trees


def test_stored_trees_predict_as_lightgbm_does_also_right_beside_their_thresholds(monkeypatch):
    rng, state, boosters, train = np.random.default_rng(0), {}, [], lightgbm.train
    monkeypatch.setattr(lightgbm, "train", lambda *given: boosters.append(train(*given)) or boosters[0])
    x = rng.normal(5, 1, (3000, 4)).astype(np.float32)
    label = np.sin(3 * x[:, 0]) + (x[:, 1] > 5) * x[:, 2] + rng.normal(size=len(x))
    assert trees.fit(state, "location", x, label, {"objective": "l2"}, most=20, seed=0)

    cuts = state["location/threshold"][state["location/threshold"] > 0].astype(np.float32)
    beside = np.concatenate([np.nextafter(cuts, -np.inf), np.nextafter(cuts, np.inf)])
    asked = np.vstack([x, rng.choice(beside, (1001, 4))]).astype(np.float32)
    ours = trees.predict(state, "location", np.ascontiguousarray(asked.T))
    np.testing.assert_allclose(ours, boosters[0].predict(asked), rtol=1e-12)
