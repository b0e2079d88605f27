import pickle
from contextlib import nullcontext

import pytest

from tsfm_calib.core.messages import InputError, Kind, Option, naming_flags, note
from tsfm_calib.runtime import executor
from tsfm_calib.runtime.executor import Executor, open_executor


@pytest.mark.parametrize("threads", [1, 3])
def test_results_come_in_the_order_of_the_tasks(threads):
    assert list(Executor(threads).map(str, range(50))) == [str(task) for task in range(50)]


def test_a_local_worker_has_no_limit_to_pause_at():
    pytest.importorskip("distributed", reason="needs the dask extra")
    with open_executor(workers=1) as cluster:
        limits = cluster.client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit)
        assert [limit or None for limit in limits.values()] == [None]


def test_lack_of_memory_on_a_worker_is_named(client):
    with pytest.raises(InputError, match="ran out of memory"):
        list(Executor(client=client).map(bytearray, [2**60]))


def test_a_workers_notes_speak_as_the_driver_does(client, caplog):
    def advise(keyword):
        note(f"Give {Option(keyword)}.", kind=Kind.WARM_UP)

    list(Executor(client=client).map(advise, ["level"]))
    with naming_flags():
        list(Executor(client=client).map(advise, ["level"]))
    said = [(record.message, record.kind) for record in caplog.records if record.name == "tsfm_calib"]
    assert said == [("Give level=.", Kind.WARM_UP), ("Give --level.", Kind.WARM_UP)]


@pytest.mark.parametrize(("audience", "text"), [(nullcontext, 'Give id="--x".'), (naming_flags, "Give --id --x.")])
def test_a_workers_refusal_keeps_its_kind_and_speaks_as_the_driver_does(client, audience, text):
    def refuse(column):
        raise InputError(f"Give {Option('id', column)}.", kind=Kind.NOT_A_LOG)

    with audience(), pytest.raises(InputError) as refusal:
        list(Executor(client=client).map(refuse, ["--x"]))
    for error in (refusal.value, pickle.loads(pickle.dumps(refusal.value))):  # as from a worker in another process
        assert (error.args, error.kind) == ((text,), Kind.NOT_A_LOG)


def test_a_worker_that_serves_a_command_words_a_scripts_task_for_python():
    task = executor._SentTask("level")
    with naming_flags():
        assert executor._reporting(lambda keyword: str(Option(keyword)), task)[0] == "level="


def test_paused_workers_are_not_called_absent(client, monkeypatch):
    def limit_memory(limit, dask_worker):
        dask_worker.memory_manager.memory_limit = limit
        dask_worker.memory_manager._maybe_pause_or_unpause(dask_worker, 2)

    monkeypatch.setattr(executor, "PATIENCE", 1)
    client.run(limit_memory, 1)
    try:
        with pytest.raises(InputError, match="paused for lack of memory"):
            list(Executor(client=client).map(str, [1]))
    finally:
        client.run(limit_memory, 2**50)
