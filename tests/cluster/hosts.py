"""Test hosts: each has its own network, processes, name and disk, and no route out.

Most tests want the fixture `cluster` in `conftest.py`, which says how to use them.
"""

import fcntl
import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

REPO = Path(__file__).parents[2]
IPS = {"head": "10.77.0.1", "a": "10.77.0.2", "b": "10.77.0.3"}
ADDRESS = f"{IPS['head']}:6379"
JOB_SERVER = "http://127.0.0.1:8265"
LIMIT = 900
EXTRAS = os.environ.get("RAY_DEFAULT_PACKAGES")
"""A folder with the packages of `ray[default]`, which the job server needs, if they are not installed."""
JOBS = {"PYTHONPATH": f"{REPO}:{EXTRAS or ''}"} if EXTRAS or find_spec("aiohttp_cors") else None
"""The environment of Ray's job server and its client, or None if their packages are missing."""
WARM = (sys.executable, "-IS", str(Path(__file__).with_name("warm.py")))
"""Use as `python`, with `-m MODULE` or `-c CODE`: on the head, it has ray, torch and RLlib imported already."""

RAY_SETTINGS = {
    "RAY_AUTH_MODE": "token",
    "RAY_prestart_worker_first_driver": "0",
    "RAY_enable_worker_prestart": "0",
    # A killed host refuses each check at once, and is declared dead in 2 s. A silent or starved one has 40 s.
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_health_check_period_ms": "400",
    "RAY_health_check_failure_threshold": "4",
    # For a busy machine.
    "RAY_agent_register_timeout_ms": "300000",
    "RAY_raylet_start_wait_time_s": "90",
    "RAY_worker_register_timeout_seconds": "300",
    "RAY_DASHBOARD_STARTUP_TIMEOUT_S": "300",
}

# A host is two processes: one keeps its network and name, and the other is the first of its processes. Both end when
# no test process holds the file `users` any more, and with the second the system ends all the host's processes.
WIRE = 'set -e; ip link set lo up; echo "$1" > /proc/sys/kernel/hostname; echo up; flock "$2/users" true; true'
BOOT = """
set -e
exec 3< "$2/users"
mount --bind "$2/$1.hosts" /etc/hosts
mount --bind "$2/resolv.conf" /etc/resolv.conf
mount -t tmpfs tmpfs /dev/shm
mount --bind "$2/$1" "$2"
echo up
flock 3
true
"""
OWN_PROCESSES = ["unshare", "--pid", "--mount-proc", "--kill-child"]
# `ray start` finds its own address by a route to a public name server, even when it is told the address. And of the
# dashboard's many processes, only the job server is wanted.
RAY = """
import sys
from ray._private import ray_constants, services
from ray.scripts.scripts import main
ip, start = sys.argv.pop(1), services.start_ray_process
ray_constants.ENABLE_RAY_CLUSTER = True
services.node_ip_address_from_perspective = lambda address=None: ip
def start_less(command, kind, **options):
    serves_jobs = kind == "dashboard" and "--disable-frontend" not in command
    return start(command + ["--modules-to-load=JobHead,NodeHead"] * serves_jobs, kind, **options)
services.start_ray_process = start_less
main()
"""
NODES = """
import sys, time, ray
client = ray._raylet.GcsClient(address=sys.argv[1])
while True:
    alive = [node.node_manager_address for node in client.get_all_node_info().values() if node.state == node.ALIVE]
    if not set(alive) & set(sys.argv[2:]):
        break
    time.sleep(0.1)
print(*alive)
"""


def unavailable():
    """Why hosts cannot be made here, if they cannot."""
    if sys.platform != "linux" or os.geteuid():
        return "making test hosts needs root on Linux"
    if not all(map(shutil.which, ("unshare", "nsenter", "ip", "flock"))):
        return "needs unshare, nsenter, ip and flock"
    failed = subprocess.run([*OWN_PROCESSES, "--net", "--uts", "true"], capture_output=True).returncode
    return "cannot make namespaces here" if failed else None


class Host:
    """Its disk is `root` to its own processes, and `disk` from outside. It cannot see the other hosts' disks.

    All its state is in files under `root`, so any test process can drive it.
    """

    def __init__(self, name, root):
        self.name, self.root, self.disk = name, root, root / name
        self.environment = json.loads((root / "environment.json").read_text())
        self.started = []

    def _pid(self, role):
        """Its process `wire` or `boot`, if that is alive."""
        with suppress(OSError):
            pid = int((self.root / f"{self.name}.{role}").read_text())
            return pid if str(self.root).encode() in Path(f"/proc/{pid}/cmdline").read_bytes() else None

    def _spawn(self, role, *command):
        quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = subprocess.Popen([*command, "-", self.name, self.root], **quiet)
        with process.stdout:
            assert (said := process.stdout.readline()) == b"up\n", said
        (self.root / f"{self.name}.{role}").write_text(str(process.pid))
        threading.Thread(target=process.wait, daemon=True).start()

    def _network(self):
        return ["nsenter", *(f"--{kind}=/proc/{self._pid('wire')}/ns/{kind}" for kind in ("net", "uts"))]

    def boot(self):
        """Start it with an empty disk. Like Debian, it knows its own name as 127.0.1.1, and no other host's."""
        shutil.rmtree(self.disk, ignore_errors=True)
        self.disk.mkdir()
        (self.disk / "ray_bootstrap_config.yaml").write_text("{}")  # With this file, Ray asks no one where it runs.
        (self.root / f"{self.name}.hosts").write_text(f"127.0.0.1 localhost\n127.0.1.1 {self.name}\n")
        if not self._pid("wire"):
            self._spawn("wire", "unshare", "--net", "--uts", "sh", "-c", WIRE)
        self._spawn("boot", *self._network(), *OWN_PROCESSES, "sh", "-c", BOOT)

    @property
    def alive(self):
        return self._pid("boot") is not None

    def start(self, *command, env=None, **options):
        """Start a command in `root`. `options` are those of `Popen`."""
        spaces = f"/proc/{self._pid('boot')}/ns"
        enter = [*self._network(), f"--mount={spaces}/mnt", f"--pid={spaces}/pid_for_children", "env", "-C", self.root]
        command = list(map(str, [*enter, *command]))
        self.started.append(subprocess.Popen(command, env=self.environment | (env or {}), text=True, **options))
        return self.started[-1]

    def run(self, *command, env=None, check=True):
        # Files, not pipes: daemons keep them open.
        with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
            status = self.start(*command, env=env, stdin=subprocess.DEVNULL, stdout=out, stderr=err).wait(LIMIT)
            out.seek(0), err.seek(0)
            done = subprocess.CompletedProcess(command, status, out.read(), err.read())
        assert not (check and status), done.stdout + done.stderr
        return done

    def signal(self, process, number):
        """Send a signal to a command from `start`, which runs as the child of that process."""
        for child in _children(process.pid):
            os.kill(child, number)

    def ray(self, *arguments, **options):
        return self.run(sys.executable, "-c", RAY, IPS[self.name], *arguments, **options)

    def ip(self, *commands):
        subprocess.run([*self._network(), "ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)

    def tries_to_get_out(self):
        """How often its processes have addressed anything beyond the test's own network."""
        snmp = Path(f"/proc/{self._pid('wire')}/net/snmp")
        names, counts = (line.split() for line in snmp.read_text().splitlines()[:2])
        return int(counts[names.index("OutNoRoutes")])

    def kill(self):
        """End all its processes at once, with no warning to them. Its ports then refuse connections."""
        if pid := self._pid("boot"):
            for first in _children(pid):
                os.kill(first, signal.SIGKILL)
            while self.alive:
                time.sleep(0.02)


class Cluster:
    """The hosts `head`, `a` and `b` on a bridge, each with its own `ray start`. It unpacks to those three.

    The head and `b` each have one of the resource `learner`.
    """

    def __init__(self, root, cpus):
        self.head, self.a, self.b = (Host(name, root) for name in IPS)
        self._cpus, self._cut = dict(zip(IPS, cpus, strict=True)), root / "was-cut"

    def __iter__(self):
        return iter((self.head, self.a, self.b))

    def start(self, jobs=None, warm=True):
        """`jobs` is the head's environment for Ray's job server."""
        for host in self:
            host.boot()
        self.head.ip("link add eth0 address 02:00:00:00:00:01 type bridge")
        for host in self.a, self.b:
            cable = f"link add {host.name}0 type veth peer name eth0 netns {host._pid('wire')}"
            self.head.ip(cable, f"link set {host.name}0 master eth0 up")
        for host in self:
            host.ip(f"address add {IPS[host.name]}/24 dev eth0", "link set eth0 up")
        if warm:
            self.head.run("sh", "-c", f"{sys.executable} {WARM[-1]} --serve > warm.log 2>&1 &")
        head = ["--head", f"--include-dashboard={jobs is not None}", f"--temp-dir={self.head.root}/ray"]
        self.head.ray(*self._ray_start(self.head), *head, env=jobs)
        with ThreadPoolExecutor() as threads:
            list(threads.map(self._join, (self.a, self.b)))

    def _ray_start(self, host):
        learner = f'--resources={{"learner": {int(host.name != "a")}}}'
        sizes = [f"--num-cpus={self._cpus[host.name]}", "--object-store-memory=300000000", learner]
        # A raylet waits only 15 s for its agents to choose the ports that are not given.
        ports = ["--runtime-env-agent-port=7001", "--dashboard-agent-grpc-port=7002", "--metrics-export-port=7003"]
        return ["start", f"--node-ip-address={IPS[host.name]}", "--include-log-monitor=false", *sizes, *ports]

    def _join(self, host):
        start = [*self._ray_start(host), f"--address={ADDRESS}"]
        if host.ray(*start, check=False).returncode:  # On a starved machine, a raylet may fail to register.
            print(*(log.read_text()[-2000:] for log in host.disk.glob("ray/session_2*/logs/raylet.err")))
            host.ray(*start)

    def cut(self, host):
        """Pull the cable of `a` or `b`, so that it falls silent. Cut and then kill a host for a power cut."""
        self._cut.touch()
        self.head.ip(f"link set {host.name}0 nomaster")

    def mend(self, host):
        self.head.ip(f"link set {host.name}0 master eth0")

    def revive(self, host):
        """Bring `a` or `b` back after a kill, as a new node at its old address and with an empty disk."""
        host.kill()
        self.mend(host)
        self._nodes(once_gone=[host])
        host.boot()
        self._join(host)

    def _nodes(self, once_gone=()):
        """The addresses of the nodes that Ray takes for alive."""
        gone = (IPS[host.name] for host in once_gone)
        return self.head.run(sys.executable, "-c", NODES, ADDRESS, *gone).stdout.split()

    def restore(self):
        """Undo each cut and kill."""
        known = IPS.values()
        if self._cut.exists():
            self.mend(self.a), self.mend(self.b)
            known = self._nodes()
            self._cut.unlink()
        for host in self.a, self.b:
            if not host.alive or IPS[host.name] not in known:
                self.revive(host)

    def end_commands(self):
        """Kill the commands that this process started and that still run."""
        for host in self:
            for process in (process for process in host.started if process.poll() is None):
                host.signal(process, signal.SIGKILL)
                process.wait()


def _children(pid):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            found += [int(stat.parent.name)] * (int(stat.read_text().rpartition(")")[2].split()[1]) == pid)
    return found


def new_root(**environment):
    """A folder for a set of hosts, whose commands get these variables."""
    root = Path(tempfile.mkdtemp(prefix="mg-", dir="/tmp"))  # The paths of sockets must be short.
    (root / "resolv.conf").write_text("nameserver 127.0.0.1\n")
    base = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "PYTHONPATH": str(REPO)}
    base |= {"HOME": str(root), "TMPDIR": str(root), "OMP_NUM_THREADS": "1", "LANG": "C.UTF-8"}
    base |= {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    base |= {"AWS_EC2_METADATA_DISABLED": "true", "PYTHONPYCACHEPREFIX": sys.pycache_prefix or ""}
    (root / "environment.json").write_text(json.dumps(base | environment))
    return root


def new_cluster_root():
    return new_root(**RAY_SETTINGS, RAY_AUTH_TOKEN=secrets.token_hex(32))


@contextmanager
def in_use(root):
    """Keep the hosts of a folder running. The last process to leave ends them, and removes the folder."""
    with (root / "users").open("a") as users:
        fcntl.flock(users, fcntl.LOCK_SH)
        (mark := root / f"{os.getpid()}.user").touch()
        try:
            yield
        finally:
            mark.unlink()
            if not any(root.glob("*.user")):
                for file in root.glob("*.boot"):
                    Host(file.stem, root).kill()
                shutil.rmtree(root, ignore_errors=True)


@contextmanager
def hosts(*names, **environment):
    """Hosts of a test's own, each with only its loopback."""
    with in_use(root := new_root(**environment)):
        made = [Host(name, root) for name in names]
        for host in made:
            host.boot()
        yield made


@contextmanager
def ray_cluster(cpus, jobs=None):
    """A `Cluster` of one's own, with these CPUs on its three hosts. It has no `WARM`."""
    with in_use(root := new_cluster_root()):
        (cluster := Cluster(root, cpus)).start(jobs, warm=False)
        yield cluster
