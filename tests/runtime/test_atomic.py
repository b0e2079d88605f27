from tsfm_calib.runtime.atomic import replacing, sweep


def test_only_the_scratch_files_of_one_path_are_swept(tmp_path):
    writers = [replacing(tmp_path / name) for name in ("a[1].state", "a[1].state.prev", "a1.state")]
    killed, *others = (writer.__enter__() for writer in writers)
    kept = {*others, tmp_path / "a[1].state", tmp_path / ".mine.a[1].state"}
    for path in (killed, *kept):
        path.touch()
    sweep(tmp_path / "a[1].state")
    assert set(tmp_path.iterdir()) == kept


def test_the_longest_name_can_be_written(tmp_path):
    target = tmp_path / ("模" * 83 + ".csv")
    with replacing(target) as scratch:
        scratch.write_text("whole")
    assert target.read_text() == "whole"
