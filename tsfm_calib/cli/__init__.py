"""The `tsfm-calib` command. Nothing slow is imported until Ctrl-C is taken care of."""

import signal
import sys
from contextlib import suppress

INTERRUPTED = 130  # the exit status of a shell's commands after Ctrl-C


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Exit status: 0 done, 1 `--check` found miscalibration, 2 bad input or usage."""
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        sys.unraisablehook = lambda _: None  # it may strike where Python can only print it
        raise KeyboardInterrupt

    is_taken = False
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        with suppress(ValueError):  # only the main thread gets signals
            signal.signal(signal.SIGINT, interrupt)
            is_taken = True
    try:
        from tsfm_calib.cli.app import run

        run(arguments)
    except BaseException:
        if not interrupted:  # a library that is being imported turns it into an error of any kind
            raise
        sys.exit(INTERRUPTED)
    finally:
        if is_taken:
            signal.signal(signal.SIGINT, signal.default_int_handler)
