from typing import Annotated, Any

from typer import Argument, Option

from tsfm_calib.cli import flags
from tsfm_calib.cli.reading import reads_log


@reads_log
def command(
    out: Annotated[str, Option(metavar="PATH", help="The calibrated log. Its suffix, or a final /, picks the format.")],
    log: Annotated[str | None, Argument(help="A forecast log, or - for standard input.")] = None,
    method: flags.MethodName = "auto",
    option: flags.MethodOption = None,
    feedback: flags.Feedback = "origin",
    level: flags.Level = None,
    quantile: flags.Quantile = None,
    lower: flags.Lower = None,
    upper: flags.Upper = None,
    floor: flags.Floor = True,
    state: flags.State = None,
    actuals: Annotated[str | None, Option(metavar="FILE", help="Outcomes, also of forecasts in the state.")] = None,
    explain: flags.Explain = False,
    naming: flags.Naming = "quantile",
    seed: flags.Seed = 0,
    threads: flags.Threads = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    **reading: Any,
) -> None:
    """Repair the quantiles of a forecast log."""
    from tsfm_calib.calibration.calibrate import calibrate

    calibrate(
        log,
        method=method,
        option=flags.key_values(option),
        feedback=feedback,
        level=level,
        quantile=quantile,
        lower=lower,
        upper=upper,
        floor=floor,
        state=state,
        actuals=actuals,
        explain=explain,
        out=out,
        naming=naming,
        seed=seed,
        threads=threads,
        workers=workers,
        scheduler=scheduler,
        **reading,
    )
    print(f"Wrote {out}")
