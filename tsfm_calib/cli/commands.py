"""The subcommands: which flags each takes, and what it prints. The library is imported only when one runs."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

import tsfm_calib
from tsfm_calib.cli import flags
from tsfm_calib.cli.flags import REQUIRED, Flag, argument, only, switch
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.keywords import FOR_LOGS, FOR_SERIES
from tsfm_calib.core.messages import Option, note

Command = Callable[..., None]

COMMANDS: dict[str, Command] = {}


def command(*groups: dict[str, Flag], name: str | None = None) -> Callable[[Command], Command]:
    """Register a function as a subcommand, which gets the flags of `groups` as keywords. A later group overrides."""
    declared = {keyword: flag for group in groups for keyword, flag in group.items()}

    def register(function: Command) -> Command:
        def run(**given: Any) -> None:
            keywords = {key: declared[key].value(key, value) for key, value in given.items() if value not in (None, [])}
            if keywords.pop("no_cache", False):
                keywords["cache"] = False
            function(**keywords)

        parameters = [flag.parameter(keyword) for keyword, flag in declared.items()]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__doc__ = function.__doc__
        run.__annotations__ = {one.name: one.annotation for one in parameters}
        COMMANDS[name or function.__name__] = run
        return function

    return register


@command(
    flags.SERIES,
    {
        "out": Flag(Path, "The forecasts. Its suffix picks the format.", REQUIRED),
        "report": Flag(Path, "Also write a report with figures.", metavar="FILE.html"),
        "plot": Flag(Path, "Also draw the forecast, as .png, .svg or .pdf.", metavar="FILE"),
        "series": Flag(list[str], "A series to draw. May be repeated.", metavar="ID", shown="the four largest"),
    },
    *(flags.MODELS, flags.METHOD, flags.LEVELS, flags.DECISIONS, flags.BOUNDS, flags.STATE, flags.ORIGINS),
    *(flags.COVARIATES, flags.PAST_COVARIATES, flags.AS_OF, flags.JOINT),
    *(flags.EFFECTS, flags.HOLIDAYS, flags.SEED, flags.CACHE, flags.NAMING, flags.reading(FOR_SERIES)),
    {"explain": switch("--explain", "Show each effect with its size, and add columns that say what was done.")},
)
def forecast(**keywords: Any) -> None:
    """Forecast the future, with intervals corrected by the model's recent errors."""
    future = tsfm_calib.forecast(on_audit=_show_audit, **keywords)
    _wrote(future, keywords["out"])


@command(
    flags.SERIES,
    {"out": Flag(str, "The log. Its suffix picks the format; NAME/ is a folder.", REQUIRED, "PATH")},
    *(flags.MODEL, flags.ORIGINS, flags.COVARIATES, flags.PAST_COVARIATES, flags.JOINT, flags.LEVELS, flags.SEED),
    {"effects": switch("--effects", "Give the log that `forecast` starts from, with the effects in the history.")},
    *(flags.HOLIDAYS, flags.CACHE, flags.NAMING, flags.CLUSTER, flags.reading(FOR_SERIES)),
)
def backtest(**keywords: Any) -> None:
    """Forecast from many past origins, and write the forecast log."""
    _wrote(tsfm_calib.backtest(**keywords), keywords["out"])


@command(
    {
        "log": flags.files(
            "LOG", "A forecast log, or - for standard input. Those of several models are combined.", None
        ),
        "out": Flag(str, "The calibrated log. Its suffix, or a final /, picks the format.", REQUIRED, "PATH"),
        "actuals": Flag(str, "Outcomes, also of forecasts in the state.", metavar="FILE"),
        "explain": switch("--explain", "Add columns and notes that say what the corrector did."),
        "covariates": replace(
            flags.COVARIATES["covariates"],
            help="A column of numbers or text that was known at the origin, to learn from. May be repeated.",
        ),
    },
    *(flags.HOLIDAYS, flags.METHOD, flags.LEVELS, flags.BOUNDS, flags.STATE, flags.NAMING, flags.SEED, flags.EXECUTION),
    *(flags.WHOLE, flags.reading(FOR_LOGS)),
)
def calibrate(**keywords: Any) -> None:
    """Repair the quantiles of a forecast log."""
    tsfm_calib.calibrate(**keywords)
    print(f"Wrote {keywords['out']}")


@command(
    {
        "log": flags.files("LOG", "A forecast log with outcomes: a file, many files, or a folder.", None),
        "state": Flag(Path, "In place of a log: test how the forecasts that this state published have fared."),
    },
    flags.SCORING,
    {
        "by": Flag(list[str], "A column by which to break coverage down. May be repeated."),
        "before": Flag(str, "An earlier log of the same forecasts to compare.", metavar="LOG"),
        "as_json": switch("--json", "Print one JSON object in place of the text."),
        "report": Flag(Path, "Also write a report with figures.", metavar="FILE.html"),
        "check": switch("--check", "Exit with status 1 if the verdict is miscalibrated, or a series has drifted."),
    },
    *(flags.EXECUTION, flags.reading(FOR_LOGS)),
)
def audit(as_json: bool, check: bool, **keywords: Any) -> None:
    """Say whether a log's intervals can be trusted, and where they fail."""
    result = tsfm_calib.audit(**keywords)
    if as_json:
        result.write_json(sys.stdout)
        print()
    else:
        print(result)
    if "report" in keywords:
        note(f"Wrote {keywords['report']}.")
    if check and result.verdict == "miscalibrated":
        raise typer.Exit(1)


@command(
    {
        "data": argument(
            "SERIES|LOG...|TASKS.toml", "A table of series, ready forecast logs, or a task file.", list[str]
        ),
        "out": Flag(Path, "A folder for the logs, the leaderboard and the report.", REQUIRED, "DIR"),
        "method": Flag(list[str], "A corrector. May be repeated.", shown="all but voldy"),
        "horizon": replace(flags.SERIES["horizon"], default=None, shown="1"),
        "option": flags.pairs("An option, for each corrector that has it."),
        "warm_up": Flag(float, "The share of each series' origins that is not scored.", 0.3),
        "as_of": replace(flags.AS_OF["as_of"], help="Read no outcome after this time.", shown=False),
        "season": Flag(int, "The lag of the changes that scale SQL and MASE.", shown="the calendar's; 1 for weeks"),
    },
    only(flags.MODELS, "model", "checkpoint", "model_option", "context", "device"),
    only(flags.ORIGINS | flags.METHOD, "stride", "origins", "feedback"),
    only(flags.COVARIATES, "covariates"),
    *(flags.PAST_COVARIATES, flags.JOINT, flags.EFFECTS),
    *(flags.HOLIDAYS, flags.SCORING, flags.BOUNDS, flags.SEED, flags.EXECUTION, flags.reading(FOR_LOGS)),
)
def evaluate(out: Path, **keywords: Any) -> None:
    """Rank models and correctors on your data."""
    print(tsfm_calib.evaluate(out=out, **keywords))
    note(f"Wrote report.html, leaderboard.csv, .md and .tex, and the logs to {out}.")


@command(
    {
        "df": argument("LOG|SERIES", "A forecast log or, with --horizon, a table of series."),
        "out": Flag(Path, "The paths, or their quantiles. Its suffix picks the format.", REQUIRED),
        "horizon": Flag(int, "Periods to simulate from the end of each series."),
        "form": Flag(
            str,
            "iterative: feed each path back into the model. direct: reorder calibrated quantiles.",
            shown="direct; iterative for the paths of a cheap model",
        ),
        "method": replace(flags.METHOD["method"], default=None, shown="auto"),
        "option": flags.METHOD["option"],
        "paths": Flag(int, "Paths to draw.", shown="100 iterative, 1,000 direct"),
        "joint": Flag(bool, "Draw the residuals of all series from the same past time.", True),
        "last": Flag(int, "Start direct paths from each of the last so many origins.", 1),
        "fitted": switch("--fitted", "Take a trainable model's residuals from its own training data."),
    },
    *(flags.LEVELS, flags.DECISIONS, flags.BOUNDS, flags.SEED, flags.MODEL, flags.HOLIDAYS),
    *(only(flags.ORIGINS, "origins", "refit"), flags.COVARIATES, flags.reading(FOR_LOGS)),
)
def paths(**keywords: Any) -> None:
    """Draw sample paths, or give totals, peaks, chances and bands."""
    _wrote(tsfm_calib.sample_paths(**keywords), keywords["out"])


@command({"out": Flag(Path, "Write the series, both logs and a report here.", metavar="DIR")})
def demo(out: Path | None = None) -> None:
    """Run a pretrained model over real data, repair its intervals, and compare."""
    from tsfm_calib.verbs.demo import demo

    print(demo(out).brief())
    if out is None:
        print(f"\nWith {Option('out', 'DIR')}, the demo also writes its tables and a report with figures.")
    else:
        print(f"\nWrote series.csv, log.csv, calibrated.csv and report.html to {out}")


@command(name="list")
def list_all() -> None:
    """Show the models and methods, what is installed, and the licences of weights."""
    from tsfm_calib.verbs.catalogue import catalogue

    print(catalogue())


def _show_audit(found: Any) -> None:
    """That of the backtest is a result. The live one is a note, as it is not about this run."""
    from tsfm_calib.reporting.results import LiveAudit

    if isinstance(found, LiveAudit):
        note(*found.brief().splitlines())
    else:
        print(found.brief(), end="\n\n")


def _wrote(result: Any, out: Path | str) -> None:
    print(f"Wrote {out}" if isinstance(result, Path) else f"Wrote {counted(len(result), 'row')} to {out}")
