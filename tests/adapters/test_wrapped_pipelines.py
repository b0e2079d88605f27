"""With no correction, a wrapped pipeline gives the frame that the pipeline gives."""

import inspect

import numpy as np
import pandas as pd
import pytest

from tsfm_calib import backtest, wrap

KEYS = {"id_column": "shop", "timestamp_column": "day"}


def frames(frequency="D", ids=("b", "c", "a")):
    """Shuffled rows of series that end at different times, and the three periods that follow each."""
    rng = np.random.default_rng(0)
    parts = [
        pd.DataFrame({"shop": name, "day": pd.date_range("2020-01-06", periods=length, freq=frequency)})
        for name, length in zip(ids, (43, 50, 31), strict=False)
    ]
    df = pd.concat(parts, ignore_index=True)
    df = df.assign(**{name: rng.normal(size=len(df)) for name in ("target", "other", "price", "visits")})
    future = df.groupby("shop").tail(3)
    return df.drop(future.index).sample(frac=1, random_state=0), future[["shop", "day", "price"]]


def uncorrected(pipeline, **keywords):
    return wrap(pipeline, method="native", origins=1, **keywords)


def assert_same(ours, theirs):
    """Random weights give quantiles that cross. Ours are put in order, so each row is compared in order."""
    levels = [name for name in theirs if name.startswith("0.")]
    assert ours.dtypes.to_dict() == theirs.dtypes.to_dict() and list(ours) == list(theirs)
    pd.testing.assert_frame_equal(ours.iloc[:, :3], theirs.iloc[:, :3])
    np.testing.assert_allclose(ours[levels], np.sort(theirs[levels]), atol=1e-4)


def test_the_arguments_and_their_defaults_are_those_of_chronos_2(loaded):
    def defaults(method):
        given = {name: one.default for name, one in inspect.signature(method).parameters.items()}
        return list((given | {"quantile_levels": list(given["quantile_levels"])}).items())

    pipeline = loaded("chronos-2")
    assert defaults(wrap(pipeline).predict_df) == defaults(pipeline.predict_df)


@pytest.mark.parametrize(
    ("frequency", "ids"), [("h", (7, 3, 5)), ("B", pd.Categorical(["b", "c", "a"])), ("MS", "bca"), ("W-WED", "b")]
)
def test_a_univariate_pipeline(frequency, ids, loaded):
    pipeline = loaded("chronos-bolt")
    df, _ = frames(frequency, ids)
    df = df.astype({"shop": getattr(ids, "dtype", df["shop"].dtype), "day": str})
    df.loc[df["day"] == df["day"].max(), "target"] = np.nan
    assert_same(uncorrected(pipeline).predict_df(df, **KEYS), pipeline.predict_df(df, **KEYS))


def test_known_and_past_covariates(loaded):
    pipeline = loaded("chronos-2")
    call = {"prediction_length": 3, "quantile_levels": pipeline.quantiles, "context_length": 32, "batch_size": 8}
    assert_same(*(one.predict_df(*frames(), **KEYS, **call) for one in (uncorrected(pipeline), pipeline)))


def test_several_targets_come_in_the_same_rows(loaded):
    pipeline = loaded("chronos-2")
    df = frames()[0][["shop", "day", "target", "other"]]
    call = KEYS | {"prediction_length": 3, "quantile_levels": pipeline.quantiles}
    theirs = pipeline.predict_df(df, target=["target", "other"], **call)
    for name in ("target", "other"):  # the vendor lets the targets of an item see each other
        alone = pipeline.predict_df(df[["shop", "day", name]], target=name, **call)
        theirs.iloc[theirs["target_name"] == name, 3:] = alone.iloc[:, 3:].to_numpy()
    assert_same(uncorrected(pipeline, joint=False).predict_df(df, target=["target", "other"], **call), theirs)


def test_cross_learning(loaded):
    pipeline = loaded("chronos-2")
    df = frames()[0].query("day < '2020-02-01'")[["shop", "day", "target", "other"]]
    call = KEYS | {"target": ["target", "other"], "quantile_levels": pipeline.quantiles, "cross_learning": True}
    assert_same(uncorrected(pipeline).predict_df(df, **call), pipeline.predict_df(df, **call))


def test_a_network_behind_a_gluonts_predictor_gives_what_its_adapter_gives(loaded):
    module = loaded("moirai-2")
    from uni2ts.model.moirai2 import Moirai2Forecast

    sizes = {"target_dim": 1, "feat_dynamic_real_dim": 0, "past_feat_dynamic_real_dim": 0}
    predictor = Moirai2Forecast(module=module, prediction_length=3, context_length=32, **sizes).create_predictor(
        8, "cpu"
    )
    df = frames(ids="bc")[0].rename(columns={"shop": "unique_id", "day": "ds", "target": "y"})
    ours, adapters = (backtest(df, horizon=3, model=one, origins=2, context=32) for one in (predictor, module))
    pd.testing.assert_frame_equal(ours, adapters, atol=1e-4)
