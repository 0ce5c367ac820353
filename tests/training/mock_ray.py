"""Ray's actors in this process, so that tests can have dozens of workers. It counts the bytes that each one moves."""

import pickle
from collections import Counter
from contextlib import nullcontext
from types import SimpleNamespace

from ray import cloudpickle
from ray.exceptions import ActorUnavailableError, RayTaskError

from marl_grid.rl.rounds import Round, Share


class Reference:
    def __init__(self, value=None, error=None, pending=None):
        self.value, self.error, self.pending = value, error, pending


class Actor:
    """`state` is `up`, `dead` or `silent`. A silent one answers its calls when it is up again."""

    def __init__(self, ray, kind):
        self.ray, self.kind, self.instance, self.state, self.queue = ray, kind, kind(), "up", []
        self.start, self.work = (self.method(name) for name in ("start", "work"))

    def method(self, name):
        def remote(*arguments):
            answer = Reference(pending=True)
            self.queue.append((name, arguments, answer))
            self.serve()
            return answer

        return SimpleNamespace(remote=remote)

    def serve(self):
        while self.queue and self.state != "silent":
            name, arguments, answer = self.queue.pop(0)
            answer.pending = False
            if self.state == "dead":
                answer.error = ActorUnavailableError("it is being restarted", None)
                continue
            caller, self.ray.current = self.ray.current, self
            try:
                given = [self.carry(x.value, caller) if isinstance(x, Reference) else x for x in arguments]
                answer.value = self.carry(getattr(self.instance, name)(*given), caller)
            except Exception as error:
                answer.error = RayTaskError(name, f"Traceback\n{error}", error)
            finally:
                self.ray.current = caller

    def carry(self, value, caller):
        data = cloudpickle.dumps(value)
        if isinstance(value, Round | Share):
            self.ray.moved.update({caller: len(data), self: len(data)})
        return pickle.loads(data)

    def become(self, state):
        if self.state == "dead":
            self.instance = self.kind()
        self.state = state
        self.serve()


class MockRay:
    """The part of Ray that workers use. Nothing takes time."""

    util = SimpleNamespace(get_node_ip_address=lambda: "here")

    def __init__(self):
        self.current, self.moved = "main", Counter()

    def remote(self, **options):
        return lambda kind: SimpleNamespace(remote=lambda: Actor(self, kind))

    def put(self, value):
        return Reference(value)

    def wait(self, references, num_returns, timeout):
        return [x for x in references if not x.pending], [x for x in references if x.pending]

    def get(self, reference):
        if reference.error:
            raise reference.error
        return reference.value

    def kill(self, actor):
        actor.state = "dead"


def mock_ray(patch):
    """Have workers use a new mock, through a `MonkeyPatch`."""
    ray = MockRay()
    for module in "worker", "worker_group", "replica", "failures":
        patch.setattr(f"marl_grid.rl.{module}.ray", ray)
    patch.setattr("marl_grid.rl.worker.threadpool_limits", lambda *args: None)
    patch.setattr("marl_grid.runs.workers.cluster", lambda *args: nullcontext())
    patch.setattr("marl_grid.runs.workers.require_cpus", lambda *args: None)
    return ray
