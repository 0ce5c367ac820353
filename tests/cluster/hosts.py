"""Test hosts: each has its own network, processes, name and disk, and no route out."""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

REPO = Path(__file__).parents[2]
IPS = {"head": "10.77.0.1", "a": "10.77.0.2", "b": "10.77.0.3"}
ADDRESS = f"{IPS['head']}:6379"
UNSHARE = ["unshare", "--net", "--uts", "--pid", "--mount-proc", "--kill-child"]
LIMIT = 900

# The first process of a host. When it ends, as it does if the test's process dies, the system ends all the others.
BOOT = """
set -e
ip link set lo up
echo "$1" > /proc/sys/kernel/hostname
mount --bind "$2/hosts" /etc/hosts
mount --bind "$2/resolv.conf" /etc/resolv.conf
mount -t tmpfs tmpfs /dev/shm
mount --bind "$2/$1" "$2"
echo up
cat
true
"""
# `ray start` finds its own address by a route to a public name server, even when it is told the address.
RAY = """
import sys
from ray._private import ray_constants, services
from ray.scripts.scripts import main
ip = sys.argv.pop(1)
ray_constants.ENABLE_RAY_CLUSTER = True
services.node_ip_address_from_perspective = lambda address=None: ip
main()
"""


def unavailable():
    """Why hosts cannot be made here, if they cannot."""
    if sys.platform != "linux" or os.geteuid():
        return "making test hosts needs root on Linux"
    if not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
        return "needs unshare, nsenter and ip"
    return "cannot make namespaces here" if subprocess.run([*UNSHARE, "true"], capture_output=True).returncode else None


class Host:
    """Its disk is `root` to its own processes, and `disk` from outside. It cannot see the other hosts' disks."""

    def __init__(self, name, root, environment):
        self.name, self.root, self.disk, self.environment = name, root, root / name, environment
        self.disk.mkdir()
        (self.disk / "ray_bootstrap_config.yaml").write_text("{}")  # With this file, Ray asks no one where it runs.
        command = [*UNSHARE, "sh", "-c", BOOT, "-", name, root]
        self.first = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self.first.stdout.readline() == b"up\n"
        self.proc = Path(f"/proc/{self.first.pid}")

    def start(self, *command, env=None, **options):
        spaces = {"net": "net", "uts": "uts", "mount": "mnt", "pid": "pid_for_children"}
        enter = ["nsenter", *(f"--{flag}={self.proc}/ns/{file}" for flag, file in spaces.items())]
        command = [*enter, "env", "-C", self.root, *command]
        return subprocess.Popen(list(map(str, command)), env=self.environment | (env or {}), text=True, **options)

    def run(self, *command, env=None, check=True):
        # Files, not pipes: daemons keep them open.
        with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
            status = self.start(*command, env=env, stdin=subprocess.DEVNULL, stdout=out, stderr=err).wait(LIMIT)
            out.seek(0), err.seek(0)
            done = subprocess.CompletedProcess(command, status, out.read(), err.read())
        assert not (check and status), done.stdout + done.stderr
        return done

    def ray(self, *arguments, **options):
        return self.run(sys.executable, "-c", RAY, IPS[self.name], *arguments, **options)

    def ip(self, *commands):
        batch = "\n".join(commands)
        subprocess.run(
            ["nsenter", f"--net={self.proc}/ns/net", "ip", "-batch", "-"], input=batch, text=True, check=True
        )

    def tries_to_get_out(self):
        """How often its processes have addressed anything beyond the test's own network."""
        names, counts = (line.split() for line in (self.proc / "net/snmp").read_text().splitlines()[:2])
        return int(counts[names.index("OutNoRoutes")])

    def kill(self):
        """End all its processes at once, with no warning to them."""
        if self.first.poll() is None:
            self.first.stdin.close()
            try:
                self.first.wait(60)
            except subprocess.TimeoutExpired:
                self.first.kill()
                self.first.wait()
            self.first.stdout.close()


@contextmanager
def hosts(*names, **environment):
    with ExitStack() as made:
        root = Path(made.enter_context(tempfile.TemporaryDirectory(prefix="mg-", dir="/tmp")))  # Sockets' paths: short.
        (root / "hosts").write_text("127.0.0.1 localhost\n" + "".join(f"{ip} {name}\n" for name, ip in IPS.items()))
        (root / "resolv.conf").write_text("nameserver 127.0.0.1\n")
        base = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "PYTHONPATH": str(REPO)}
        base |= {"HOME": str(root), "TMPDIR": str(root), "OMP_NUM_THREADS": "1", "LANG": "C.UTF-8"}
        base |= {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
        base |= {"AWS_EC2_METADATA_DISABLED": "true", "PYTHONPYCACHEPREFIX": sys.pycache_prefix or ""}
        found = []
        for name in names:
            found.append(Host(name, root, base | environment))
            made.callback(found[-1].kill)
        yield found


@contextmanager
def ray_cluster(cpus, jobs=None):
    """Three hosts on a bridge, each with its own `ray start`. `jobs` is the head's environment for Ray's job server.

    The head and `b` each have one of the resource `learner`.
    """
    settings = {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_prestart_worker_first_driver": "0",
    }
    settings |= {"RAY_enable_worker_prestart": "0", "RAY_agent_register_timeout_ms": "300000"}
    settings |= {"RAY_raylet_start_wait_time_s": "90", "RAY_worker_register_timeout_seconds": "300"}
    settings |= {"RAY_health_check_failure_threshold": "8", "RAY_DASHBOARD_STARTUP_TIMEOUT_S": "300"}
    settings |= {"RAY_worker_niceness": "0"}  # Or other tests starve the workers.
    with hosts(*IPS, **settings) as (head, *workers):
        head.ip("link add eth0 address 02:00:00:00:00:01 type bridge")
        for host in workers:
            cable = f"link add {host.name}0 type veth peer name eth0 netns {host.first.pid}"
            head.ip(cable, f"link set {host.name}0 master eth0 up")
        for host, count in zip((head, *workers), cpus, strict=True):
            host.ip(f"address add {IPS[host.name]}/24 dev eth0", "link set eth0 up")
            role = [f"--address={ADDRESS}"]
            if host is head:
                role = ["--head", f"--include-dashboard={jobs is not None}", f"--temp-dir={head.root}/ray"]
            learner = f'--resources={{"learner": {int(host.name != "a")}}}'
            sizes = [f"--num-cpus={count}", "--object-store-memory=300000000", learner]
            start = ["start", f"--node-ip-address={IPS[host.name]}", *role, *sizes]
            if host is head:
                host.ray(*start, env=jobs)
            elif host.ray(*start, check=False).returncode:  # On a starved machine, a raylet may fail to register.
                print(*(log.read_text()[-2000:] for log in host.disk.glob("ray/session_2*/logs/raylet.err")))
                host.ray(*start)
        yield head, *workers
