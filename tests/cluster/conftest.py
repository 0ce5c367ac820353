"""One Ray cluster of three hosts for all the tests in this folder, however many processes run them."""

import os
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from filelock import FileLock

from tests.cluster.hosts import JOBS, Cluster, in_use, new_cluster_root, unavailable
from tests.cluster.tiny import write_site

CPUS = (1, 1, 2)


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """A folder that all the processes of this test run have."""
    folder = tmp_path_factory.getbasetemp()
    return folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder


@pytest.fixture(scope="session")
def cluster_turn(shared_folder):
    """`with cluster_turn() as cluster:` is the fixture `cluster`, for fixtures of a wider scope."""
    if reason := unavailable():
        pytest.skip(reason)
    lock, pointer, held, used = FileLock(shared_folder / "cluster.lock"), shared_folder / "cluster", ExitStack(), set()

    @contextmanager
    def turn():
        with lock:
            root = Path(pointer.read_text()) if pointer.exists() else None
            if fresh := not (root and root.exists() and Cluster(root, CPUS).head.alive):
                root = new_cluster_root()
            if root not in used:
                used.add(root)
                held.enter_context(in_use(root))
            cluster = Cluster(root, CPUS)
            if fresh:
                cluster.start(JOBS)
                write_site(cluster.head.disk / "site")
                pointer.write_text(str(root))
            cluster.restore()
            try:
                yield cluster
            finally:
                cluster.end_commands()

    yield turn
    with lock:
        held.close()


@pytest.fixture
def cluster(cluster_turn):
    """The hosts `head`, `a` and `b`, with 1, 1 and 2 of Ray's CPUs. One test has them at a time.

        def test_a_study_survives(cluster):
            head, a, b = cluster
            command = [*WARM, "-m", "marl_grid", "evaluate", "site/site.yaml", "-c", "rule", "--address", ADDRESS]
            process = head.start(*command, "--out", "my-test", stderr=subprocess.PIPE)
            ...                   # wait for a line or a file that shows work on b
            b.kill()              # or cluster.cut(b), and later cluster.mend(b)
            cluster.revive(b)     # only if the test itself needs it back, as this takes seconds
            assert process.wait(LIMIT) == 0 and (head.disk / "my-test/summary.json").exists()

    - The next test finds every host whole again. Ray notices a kill in 2 s, and a cut only after 40 s.
    - Run commands on the head, with `start` or `run`. They start in its disk, which is `head.root` to them and
      `head.disk` to the test. It stays from test to test, so use names of your own. It has `site/site.yaml`.
    - `WARM` is a `python` that has imported torch already. `head.signal(process, number)` signals a command.
    - Modules in `tests` can be imported on every host, as `-m tests.cluster.NAME` or in a scenario.
    - `head.ray("job", "submit", f"--address={JOB_SERVER}", ..., env=JOBS)` submits a job. Skip if `JOBS` is None.
    """
    with cluster_turn() as cluster:
        yield cluster
