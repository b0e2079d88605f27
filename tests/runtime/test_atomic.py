import os
import sys

import pytest

from tsfm_calib.runtime.atomic import replacing, scratch_beside


def left_by_a_kill(target, folder=False):
    with scratch_beside(target) as scratch:
        pass
    if folder:
        (scratch / "part").mkdir(parents=True)
    else:
        scratch.touch()
    return scratch


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX locks")
@pytest.mark.parametrize("folder", [False, True])
def test_a_writer_removes_what_killed_ones_have_left_and_nothing_else(folder, tmp_path):
    target = tmp_path / "a[1].csv"
    users = tmp_path / ".20240101.a[1].csv"
    users.touch()
    with scratch_beside(target, folder=folder) as at_work:
        recent = left_by_a_kill(tmp_path / "a1.csv", folder)
        old = left_by_a_kill(tmp_path / "yesterday.csv", folder)
        left_by_a_kill(target, folder)
        for path in (old, at_work):
            os.utime(path, (0, 0))
        with replacing(target) as scratch:
            scratch.write_text("whole")
        assert set(tmp_path.iterdir()) == {target, users, at_work, recent}


def test_the_longest_name_can_be_written(tmp_path):
    target = tmp_path / ("模" * 83 + ".csv")
    with replacing(target) as scratch:
        scratch.write_text("whole")
    assert target.read_text() == "whole"
