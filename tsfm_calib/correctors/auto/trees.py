"""Boosted trees: a bounded sample to train on, LightGBM to fit them, and plain arrays to store and evaluate them."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from tsfm_calib.correctors.auto.running import State
from tsfm_calib.correctors.base import grown
from tsfm_calib.runtime.jit import noalloc_kernel

SAMPLE, FEWEST = 12_000, 500  # examples
RECENCY = 2000  # an example that is so many target times older is e times less likely to stay in the sample
HELD_OUT = 0.3  # the share of the examples, the latest, that decide how many trees there are
PATIENCE = 8  # trees that may bring nothing before the search ends
DEPTH = 4
LEAVES = 2**DEPTH
TILE = 512  # rows that pass through the trees together
SETTINGS = {
    "learning_rate": 0.12,
    "max_depth": DEPTH,
    "num_leaves": LEAVES,
    "lambda_l2": 20.0,
    "feature_fraction": 0.4,
    "max_bin": 31,
    "bin_construct_sample_cnt": 3000,
    "boost_from_average": False,
    "feature_pre_filter": False,
    "deterministic": True,
    "force_col_wise": True,
    "num_threads": 1,
    "verbosity": -1,
}


class TrainingSample(NamedTuple):
    """K examples."""

    x: np.ndarray  # (K, F)
    response: np.ndarray  # (K,)
    band: np.ndarray  # (K,)


def remember(state: State, name: str, offered: TrainingSample, target: np.ndarray) -> None:
    """Keep the examples of the highest priority. `target` (K,) counts the target times before each that is offered.

    A priority is a hash of the example's own values, so the sample does not depend on the order of the series.
    """
    if len(target) == 0:
        return
    values = np.column_stack([offered.band, offered.response.clip(-6e4, 6e4), offered.x]).astype(np.float16)
    sample = grown(state, f"{name}/sample", SAMPLE, values.shape[1], dtype=np.float16)
    priorities, targets = (
        grown(state, f"{name}/priority", SAMPLE),
        grown(state, f"{name}/target", SAMPLE, dtype=np.int32),
    )
    bits = np.column_stack([target.astype(np.uint64), values.view(np.uint16)])
    bits[bits == 0x8000] = 0  # minus zero
    draw = bits @ np.cumprod(np.full(bits.shape[1], 0x9E3779B97F4A7C15, np.uint64))
    priority = 1 + target / RECENCY - np.log((draw + 1.0) / 2.0**64)

    new = np.flatnonzero(priority > priorities.min())
    new = new[np.argsort(-priority[new])][:SAMPLE]
    old = np.argpartition(priorities, max(len(new) - 1, 0))[: len(new)]
    old = old[np.argsort(priorities[old])]
    better = priority[new] > priorities[old]
    new, old = new[better], old[better]
    sample[old], priorities[old], targets[old] = values[new], priority[new], target[new]


def remembered(state: State, name: str) -> TrainingSample:
    """The sample, oldest first."""
    if f"{name}/sample" not in state:
        return TrainingSample(np.zeros((0, 0)), np.zeros(0), np.zeros(0, int))
    order = np.lexsort([state[f"{name}/priority"], state[f"{name}/target"]])
    values = state[f"{name}/sample"][order[state[f"{name}/priority"][order] > 0]].astype(np.float32)
    return TrainingSample(np.ascontiguousarray(values[:, 2:]), values[:, 1].astype(float), values[:, 0].astype(int))


def fit(
    state: State, name: str, x: np.ndarray, label: np.ndarray, objective: dict[str, Any], most: int, seed: int
) -> bool:
    """Store up to `most` trees: as many as help on the latest examples when they are fitted to the earlier ones.

    Returns whether there are any.
    """
    import lightgbm

    settings = SETTINGS | objective | {"min_data_in_leaf": max(len(label) // 50, 30), "seed": seed % 2**31}
    # Rounded labels keep the splits from turning on the last digits, which change with the data's units.
    whole = lightgbm.Dataset(x, label.astype(np.float16).astype(np.float32), params=settings).construct()
    split = int((1 - HELD_OUT) * len(label))
    trial = lightgbm.Booster(settings, whole.subset(list(range(split))))
    trial.add_valid(whole.subset(list(range(split, len(label)))), "latest")
    losses = [trial.eval_valid()[0][2]]
    while len(losses) <= most and len(losses) - np.argmin(losses) <= PATIENCE and not trial.update():
        losses.append(trial.eval_valid()[0][2])
    least_gain = 0.003 * (0.25 if objective["objective"] == "gamma" else losses[0])  # gamma's loss has no natural zero
    best = int(np.argmin(losses)) if losses[0] - min(losses) > least_gain else 0

    feature, threshold, leaf = np.zeros((3, most, LEAVES))
    if best:
        fitted = lightgbm.train(settings, whole, min(int(1.2 * best) + 1, most))
        for t, tree in enumerate(fitted.dump_model()["tree_info"]):
            _lay_out(tree["tree_structure"], 1, feature[t], threshold[t], leaf[t])
    state |= {f"{name}/feature": feature.astype(np.uint16), f"{name}/threshold": threshold, f"{name}/leaf": leaf}
    return best > 0


def _lay_out(node: dict[str, Any], place: int, feature: np.ndarray, threshold: np.ndarray, leaf: np.ndarray) -> None:
    """Write a tree as a full one, in which node n has the children 2n and 2n + 1."""
    if place >= LEAVES:
        leaf[place - LEAVES] = node["leaf_value"]
        return
    if "threshold" in node:  # moved a little, so that rounding errors around zero fall on one side
        feature[place], threshold[place] = (
            node["split_feature"],
            node["threshold"] + np.copysign(1e-8, node["threshold"]),
        )
    for child, side in enumerate(("left_child", "right_child")):
        _lay_out(node.get(side, node), 2 * place + child, feature, threshold, leaf)


def count(state: State, name: str) -> int:
    """The number of trees that are stored."""
    return int(np.flatnonzero(state.get(f"{name}/leaf", np.zeros((0, 0))).any(axis=1)).max(initial=-1)) + 1


def predict(state: State, name: str, x: np.ndarray) -> np.ndarray:
    """(N,) the sum of the trees at `x` (F, N), in which what is unknown is set to 0."""
    total, used = np.zeros(x.shape[1]), count(state, name)
    if used:
        np.copyto(x, 0, where=~np.isfinite(x))
        feature, threshold, leaf = (state[f"{name}/{part}"][:used] for part in ("feature", "threshold", "leaf"))
        cut = threshold.astype(np.float32)  # rounded down, it divides single floats as the threshold does
        cut = np.where(cut > threshold, np.nextafter(cut, np.float32(-np.inf)), cut)
        _evaluate(total, x, feature, cut, leaf, _leaf_reached(), np.empty(TILE, np.int32))
    return total


@cache
def _leaf_reached() -> np.ndarray:
    """The leaf for each set of answers, in which bit n - 1 says whether node n sends a row to its right child."""
    answers = np.arange(2 ** (LEAVES - 1))
    node = np.ones_like(answers)
    for _ in range(DEPTH):
        node = 2 * node + (answers >> (node - 1) & 1)
    return (node - LEAVES).astype(np.uint8)


@noalloc_kernel
def _evaluate(
    total: np.ndarray,
    x: np.ndarray,
    feature: np.ndarray,
    cut: np.ndarray,
    leaf: np.ndarray,
    reached: np.ndarray,
    answers: np.ndarray,
) -> None:
    """Ask every node of all rows. That runs on vectors, and is three times as fast as following each row's path."""
    for start in range(0, len(total), TILE):
        sums = total[start : start + TILE]
        for t in range(len(leaf)):
            for i in range(len(sums)):
                answers[i] = 0
            for node in range(1, LEAVES):
                values, limit, bit = x[feature[t, node], start : start + TILE], cut[t, node], np.int32(1 << (node - 1))
                for i in range(len(sums)):
                    answers[i] |= bit if values[i] > limit else np.int32(0)
            for i in range(len(sums)):
                sums[i] += leaf[t, reached[np.uint64(answers[i])]]  # unsigned: no check for wrapping
