"""The readers of `tsfm_calib.io`, giving the frames of their tables, for tests that look at columns alone."""

from tsfm_calib import io


def _frames(read):
    if isinstance(read, tuple):
        return tuple(map(_frames, read))
    if isinstance(read, dict):
        return {name: (log[0] if isinstance(log, tuple) else log).frame for name, log in read.items()}
    return None if read is None else read.frame


def _giving_frames(reader):
    return lambda *arguments, **keywords: _frames(reader(*arguments, **keywords))


read_actuals = _giving_frames(io.read_actuals)
read_log = _giving_frames(io.read_log)
read_log_and_actuals = _giving_frames(io.read_log_and_actuals)
read_logs = _giving_frames(io.read_logs)
read_series = _giving_frames(io.read_series)
read_series_or_logs = _giving_frames(io.read_series_or_logs)
