"""Point forecasts and outcomes that are named after their measure, as predicted_sales and actual_sales are."""

import re

from tsfm_calib.core.messages import InputError, Option, abbreviate
from tsfm_calib.io.detect import names
from tsfm_calib.io.detect.numbers import is_numeric
from tsfm_calib.io.detect.quantiles import forecasts_among
from tsfm_calib.io.table import Table

SEARCHED_COLUMNS = 200


def named_as_points(table: Table) -> dict[str, str]:
    """The columns such as predicted_sales or sales_forecast, and the measure that each names."""
    return _named_with(table, names.SAYS_POINT)


def with_paired_columns(table: Table) -> Table:
    """`table` with the roles of outcome and point for such a pair, if it has one."""
    if not (pairs := _pairs(table)):
        return table
    point, outcome = next(iter(pairs.items()))
    if len(set(pairs.values())) > 1:
        raise InputError(
            f"{table.name} has forecasts of several measures: {abbreviate(pairs)}. Choose one, as by "
            f"{Option('forecaster', point)} with {Option('target', outcome)}."
        )
    return table.holding(table.frame, roles={"target": outcome} | ({"point": point} if len(pairs) == 1 else {}))


def _pairs(table: Table) -> dict[str, str]:
    """The outcomes of each column of points. Beside other forecasts or outcomes, a pair is a covariate's."""
    has_outcomes = any(name == "y" or is_numeric(table.frame[name]) for name in table.usual([*names.OUTCOME, "value"]))
    if table.roles or has_outcomes or any(table.usual(names.POINT)):
        return {}
    forecasts = forecasts_among(table.frame.columns)
    outcomes = {} if forecasts else {names.words(name): name for name in table.frame.columns[:SEARCHED_COLUMNS]}
    outcomes |= {measure: name for name, measure in _named_with(table, names.SAYS_OUTCOME).items()}
    points = [*map(table.find, table.asked("forecaster"))]
    targets = [*map(table.find, table.asked("target"))]
    pairs = {}
    for point, measure in named_as_points(table).items():
        own = (names.words(point), measure)
        fits_bounds = all(names.words(model) in own or (not model and one.bounds) for model, one in forecasts.items())
        is_asked = (not points or point in points) and (not targets or outcomes.get(measure) in targets)
        if measure in outcomes and fits_bounds and is_asked:
            pairs[point] = outcomes[measure]
    return pairs


def _named_with(table: Table, marks: str) -> dict[str, str]:
    pattern = re.compile(rf"(?:{marks}) (.+)|(.+) (?:{marks})")
    matches = {name: pattern.fullmatch(names.words(name)) for name in table.frame.columns[:SEARCHED_COLUMNS]}
    return {name: match[1] or match[2] for name, match in matches.items() if match and is_numeric(table.frame[name])}
