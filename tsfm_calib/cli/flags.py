"""The command's flags, each declared once, under the name of the keyword that it becomes."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from tsfm_calib.core.keywords import Keyword
from tsfm_calib.core.messages import InputError, Option

REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True)
class Flag:
    kind: Any
    help: str
    default: Any = None
    metavar: str | None = None
    shown: str | bool = True  # what the help gives as the default
    spelling: str | None = None  # where it is not the keyword's, or to leave a switch without its --no- form
    parse: Callable[[Any, str], Any] | None = None  # of the value and the keyword
    positional: bool = False

    def parameter(self, name: str) -> inspect.Parameter:
        """This flag as a parameter of a function, from which typer makes it."""
        spelled = [self.spelling] if self.spelling else []
        declare = typer.Argument if self.positional else typer.Option
        about = declare(*spelled, help=self.help, metavar=self.metavar, show_default=self.shown)
        kind: Any = Annotated[self.kind | None if self.default is None else self.kind, about]
        return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=self.default, annotation=kind)

    def value(self, name: str, given: Any) -> Any:
        """What the verb gets for the `given` words."""
        return self.parse(given, name) if self.parse else given


def key_values(pairs: list[str], keyword: str) -> dict[str, str]:
    """Repeated KEY=VALUE flags as a dictionary."""
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"{Option(keyword, pair)} has no value: write it as key=value.")
    return {key.strip(): value.strip() for key, _, value in (pair.partition("=") for pair in pairs)}


def one_or_several(values: list[str], keyword: str) -> str | list[str]:
    return values[0] if len(values) == 1 else values


def one_or_by_name(values: list[str], keyword: str) -> str | dict[str, str]:
    return (
        values[0]
        if len(values) == 1 and ("=" not in values[0] or Path(values[0]).exists())
        else key_values(values, keyword)
    )


def number_or_column(word: str, keyword: str) -> float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(word)
    return word


def numbers_or_column(words: list[str], keyword: str) -> list[float | str]:
    return [number_or_column(word, keyword) for word in words]


def argument(metavar: str, text: str, kind: Any = str, default: Any = REQUIRED) -> Flag:
    return Flag(kind, text, default, metavar, positional=True)


def files(metavar: str, text: str, default: Any = REQUIRED) -> Flag:
    """An argument that takes several paths too, as a shell makes of a pattern."""
    return Flag(list[str], text, default, f"{metavar}...", parse=one_or_several, positional=True)


def pairs(text: str, metavar: str = "KEY=VALUE") -> Flag:
    return Flag(list[str], text, metavar=metavar, parse=key_values)


def switch(spelling: str, text: str) -> Flag:
    return Flag(bool, text, False, spelling=spelling)


def reading(keywords: dict[str, Keyword]) -> dict[str, Flag]:
    return {name: Flag(keyword.kind, keyword.help, metavar=keyword.metavar) for name, keyword in keywords.items()}


def only(group: dict[str, Flag], *names: str) -> dict[str, Flag]:
    return {name: group[name] for name in names}


SERIES = {
    "df": files("SERIES", "A table of series: a file, many files, a folder, or - for standard input."),
    "horizon": Flag(int, "Periods to forecast from each origin.", REQUIRED),
}
DEFAULT_MODEL = "chronos-2, or else fracast"
MODEL = {
    "model": Flag(str, "The model: a name from `tsfm-calib list`, or module:name.", shown=DEFAULT_MODEL),
    "checkpoint": Flag(str, "A folder of weights, or a hub id: OWNER/NAME[@REVISION].", shown="the official one"),
    "model_option": pairs("An option of the model."),
    "context": Flag(int, "The most history that the model is shown."),
    "device": Flag(str, "auto (the best of cuda, mps and cpu), or a torch device.", "auto"),
}
MODELS = MODEL | {
    "model": Flag(list[str], f"{MODEL['model'].help} May be repeated.", shown=DEFAULT_MODEL, parse=one_or_several),
    "checkpoint": Flag(
        list[str], "A model's hub id or folder of weights.", metavar="[MODEL=]PATH", parse=one_or_by_name
    ),
}
ORIGINS = {
    "stride": Flag(int, "Periods between origins."),
    "origins": Flag(int, "Origins of each series.", shown="up to 1,000"),
    "refit": Flag(int, "Fit a trainable model at every so many origins; 0 is once."),
}
COVARIATES = {
    "covariates": Flag(
        list[str],
        "A column of numbers or text whose future is known. May be repeated.",
        metavar="COLUMN",
        spelling="--covariate",
    ),
    "estimate": pairs(
        "Stands in for a covariate's unknown future: a column of estimates, last, sample, or the size of noise.",
        "COVARIATE=RULE",
    ),
}
PAST_COVARIATES = {
    "past_covariates": Flag(
        list[str],
        "A column that is known up to the origin only. May be repeated.",
        metavar="COLUMN",
        spelling="--past-covariate",
    ),
}
AS_OF = {"as_of": Flag(str, "Forecast every series from this time.", metavar="TIME", shown="its last value")}
JOINT = {"joint": Flag(bool, "Forecast the series of one cutoff together, if the model can.")}
EFFECTS = {"effects": Flag(bool, "Learn the effects of covariates, holidays and seasons from the whole history.", True)}
HOLIDAYS = {
    "holidays": Flag(str, "Learn from public holidays, such as US or DE-BY.", metavar="COUNTRY"),
}
CACHE = {
    "cache": Flag(Path, "Keep the model's answers here, and use them again.", metavar="DIR"),
    "no_cache": switch("--no-cache", "Keep no answers on disk, not even to resume an interrupted run."),
}
METHOD = {
    "method": Flag(str, "The corrector. `tsfm-calib list` shows them.", "auto"),
    "option": pairs("An option of the corrector."),
    "feedback": Flag(str, "origin: use outcomes up to the cutoff. step: up to the period before each row.", "origin"),
}
LEVELS = {
    "level": Flag(list[float], "Central coverage in percent, such as 80. May be repeated."),
    "quantile": Flag(list[float], "A quantile level between 0 and 1. May be repeated."),
}
WHOLE = {"whole": switch("--whole", "Give whole units. No service level falls by it.")}
DECISIONS = WHOLE | {
    "quantile": Flag(
        list[str],
        "A quantile level between 0 and 1, or a column with each series' own. May be repeated.",
        metavar="LEVEL|COLUMN",
        parse=numbers_or_column,
    ),
    "total": Flag(
        str,
        "Write each series' sum over the horizon, or its peak; or the sum over the series, or over all.",
        metavar="horizon|peak|series|all",
    ),
    "lead_time": Flag(str, "Take the total over only so many periods.", metavar="N|COLUMN", parse=number_or_column),
    "by": Flag(list[str], "Total the series within the groups of this column. May be repeated.", metavar="COLUMN"),
    "above": Flag(str, "Add the chance of exceeding this value.", metavar="X|COLUMN", parse=number_or_column),
    "band": Flag(float, "Add a band that holds at all steps together, in so many percent of forecasts."),
}
BOUNDS = {
    "lower": Flag(float, "No quantile goes below this."),
    "upper": Flag(float, "No quantile goes above this."),
    "floor": Flag(bool, "Floor at zero each series that has long been without a negative value.", True),
}
SCORING = {
    "level": Flag(float, "The central interval to judge, in percent.", shown="80, or the nearest"),
    "quantile": Flag(float, "Judge this quantile as a one-sided bound instead."),
    "window": Flag(int, "Target times in a window of rolling coverage.", 90),
    "actuals": Flag(str, "The outcomes, if they are not in the log.", metavar="FILE"),
}
STATE = {
    "state": Flag(Path, "A file from which the calibrator resumes, and to which it is saved."),
    "settle": Flag(int, "Periods that an outcome needs to be final.", shown="as its revisions show"),
    "new_model": switch("--new-model", "Change the state's model on purpose, and keep its record."),
}
NAMING = {
    "naming": Flag(str, "Column names in the output: quantile, nixtla, or input for those that came in.", "quantile")
}
SEED = {"seed": Flag(int, "Seed of every random draw.", 0)}
CLUSTER = {
    "workers": Flag(int, "Run on a local Dask cluster of this many processes."),
    "scheduler": Flag(str, "Run on an existing Dask cluster.", metavar="ADDRESS"),
}
EXECUTION = {"threads": Flag(int, "Threads to use.", shown="all cores")} | CLUSTER
