"""Training on three hosts. One cluster goes through everything once, and the tests read what happened."""

import json
import subprocess
import traceback

import pytest
from filelock import FileLock

from tests.cluster.hosts import ADDRESS, IPS, JOB_SERVER, JOBS, LIMIT, WARM
from tests.cluster.tiny import STEPS

pytestmark = pytest.mark.slow

HEAD, A, B = IPS.values()
SWAP_VERSION = """
import json, sys, ray
client, key = ray._raylet.GcsClient(address=sys.argv[1]), {"key": b"CLUSTER_METADATA", "namespace": b"cluster"}
versions = json.loads(client.internal_kv_get(**key)) | {"ray_version": sys.argv[2] or ray.__version__}
client.internal_kv_put(value=json.dumps(versions).encode(), overwrite=True, **key)
"""
COMMANDS = {
    "td3": ["--address", ADDRESS],
    "sac": ["--address", "auto", "--runners", 1, "--learners", 2],
    "dqn": ["--runners", 1, "--set", "agents.ems.act.levels=11"],
}


def train(out, *arguments):
    return [*WARM, "-m", "marl_grid", "train", "site/site.yaml", "--out", out, "--steps", 6144, *arguments]


def refusals(head):
    def refusal(*arguments, env=None):
        done = head.run(*train("refused", "--address", ADDRESS, *arguments), env=env, check=False)
        return done.returncode, done.stderr

    seen = {"CPUs": refusal("--runners", 4, "--learners", 1), "token": refusal(env={"RAY_AUTH_TOKEN": "0" * 64})}
    head.run(*WARM, "-c", SWAP_VERSION, ADDRESS, "2.40.0")
    seen["version"] = refusal()
    head.run(*WARM, "-c", SWAP_VERSION, ADDRESS, "")
    return seen


def runs(head):
    seen = {}
    for algo, arguments in COMMANDS.items():
        command = train(head.root / algo, "--algo", algo, *arguments)
        if algo != "dqn":
            head.run(*command)
        elif JOBS:
            command[command.index("site/site.yaml")] = "site.yaml"
            head.ray("job", "submit", f"--address={JOB_SERVER}", "--working-dir=site", "--", *command, env=JOBS)
        else:
            head.run(*command, "--address", ADDRESS)
        first_row = (head.disk / algo / "progress.csv").read_text().splitlines()[1]
        seen[algo] = json.loads((head.disk / algo / "run.json").read_text()) | {"untrained": first_row.split(",")[2]}
    return seen


def faults(cluster):
    head, a, b = cluster
    do = {"cut": lambda: cluster.cut(a), "mend": lambda: cluster.mend(a), "kill": b.kill}
    command = ["timeout", LIMIT, *WARM, "-m", "tests.cluster.on_head", head.root / "site/site.yaml"]
    line = ""
    with (head.disk / "log").open("w") as log:
        script = head.start(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log)
    with script:
        for line in script.stdout:
            if line.startswith("fault "):
                do[line.split()[1]]()
                print(file=script.stdin, flush=True)
    notes = (head.disk / "log").read_text()
    assert script.returncode == 0, notes
    return json.loads(line) | {"notes": notes}


def go_through_everything(cluster):
    before = {host.name: host.tries_to_get_out() for host in cluster}
    seen = {"refusals": refusals(cluster.head), "runs": runs(cluster.head)} | faults(cluster)
    return seen | {"tries to get out": {host.name: host.tries_to_get_out() - before[host.name] for host in cluster}}


@pytest.fixture(scope="session")
def seen(shared_folder, cluster_turn):
    """Under xdist, the first worker that needs it makes it for the others."""
    path = shared_folder / "cluster.json"
    with FileLock(f"{path}.lock"):
        if not path.exists():
            try:
                with cluster_turn() as cluster:
                    path.write_text(json.dumps(go_through_everything(cluster)))
            except Exception:
                path.write_text(json.dumps({"error": traceback.format_exc()}))
    seen = json.loads(path.read_text())
    if "error" in seen:
        pytest.fail(seen["error"], pytrace=False)
    return seen


def test_runners_sample_on_hosts_that_lack_the_data_and_the_modules(seen):
    assert seen["before"] == {A: 3 * 384, B: 3 * 384}
    assert seen["runners see the files"] == [False, False]


def test_streams_are_distinct_and_repeatable(seen):
    first, second = seen["streams"]
    assert not {action for action in first if abs(action) < 1} & set(second) and len(set(first)) > 100
    assert seen["streams"] == seen["streams repeated on the head"]


def test_learners_on_two_hosts_stay_in_step(seen):
    assert seen["learner hosts"] == [HEAD, B]
    assert seen["learners' weights"][0] == seen["learners' weights"][1] != seen["first weights"]


def test_runners_have_the_current_weights(seen):
    assert seen["runners' weights"] == seen["learners' weights"]
    assert seen["runners' weights after a restore"] == [seen["first weights"]] * 2


def test_training_goes_on_while_a_host_is_cut_off_and_takes_it_back(seen):
    assert seen["while cut off"] == {B: 3 * 384}
    assert sorted(seen["mended"].values()) == [3 * 384] * 2 and A in seen["mended"]
    assert f"on {A} does not answer" in seen["notes"] and f"is back, on {A}" in seen["notes"]


def test_training_goes_on_when_a_host_with_a_runner_and_a_learner_is_killed(seen):
    assert seen["after the kill"][A] == 3 * 384 and B not in seen["after the kill"]
    assert seen["updates after the kill"] == 3 and "a learner was lost" in seen["notes"]
    assert seen["restarted"] == {A: 3 * 384, HEAD: 3 * 384}


def test_the_run_ends_at_its_usual_quality(seen):
    assert seen["steps"] >= STEPS
    worst = max(seen["usual scores"])
    assert worst < 0.1 * seen["untrained score"]
    assert seen["score"] < worst + 0.02 * seen["untrained score"]


@pytest.mark.parametrize("algo", COMMANDS)
def test_the_command_trains_on_the_cluster(seen, algo):
    run = seen["runs"][algo]
    assert sum(run["steps_by_host"].values()) == run["steps"] == 6144
    assert run["algo"] == algo and run["best"]["score"] < 0.4 * float(run["untrained"])


def test_a_submitted_job_uses_its_cluster(seen):
    if not JOBS:
        pytest.skip("the job server needs ray[default], installed or in RAY_DEFAULT_PACKAGES")
    assert set(seen["runs"]["dqn"]["steps_by_host"]) < {HEAD, A, B}  # A private Ray would be at 127.0.0.1.


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("CPUs", "needs 5 CPUs, and the cluster has 4"),
        ("token", "token is missing or wrong"),
        ("version", "Ray 2.40.0"),
    ],
)
def test_a_cluster_that_cannot_be_used_is_refused(seen, case, cause):
    status, message = seen["refusals"][case]
    assert status == 2 and cause in message and "Traceback" not in message


def test_no_host_tries_to_get_out(seen):
    assert seen["tries to get out"] == dict.fromkeys(IPS, 0)
