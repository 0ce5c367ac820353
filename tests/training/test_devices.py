"""GPUs and network interfaces, with mocks in place of the hardware and of the cluster."""

import os
from contextlib import nullcontext
from importlib import import_module
from types import SimpleNamespace

import pytest
import ray
import torch

from marl_grid.core.base import InputError
from marl_grid.rl import compat, resources
from marl_grid.rl.config import BatchedConfig
from marl_grid.rl.interface import use_interface_of
from marl_grid.rl.registry import build, configure
from tests.training.toys import toy


class Reached(Exception):
    """Ends the start of a training where the hardware would be needed, with what was asked for."""


@pytest.fixture(autouse=True)
def no_ray_starts(monkeypatch):
    monkeypatch.setattr(ray, "init", lambda *args, **kwargs: pytest.fail("Ray was started"))


def test_learning_on_a_gpu_starts_no_ray(monkeypatch):
    def move(module, device):
        raise Reached(device)

    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.nn.Module, "to", move)
    with pytest.raises(Reached, match="cuda:0"):
        build(toy())
    with pytest.raises(Reached, match="cuda:1"):
        configure(toy()).learners(local_gpu_idx=1).build_algo()


@pytest.fixture
def gpus_of_two_learners(monkeypatch):
    def start(config, **kwargs):
        raise Reached(config.num_gpus_per_learner)

    def ask(nodes, cuda=True, **settings):
        totals = {name: sum(node.get(name, 0) for node in nodes) for name in ("CPU", "GPU", "fast")}
        monkeypatch.setattr(compat, "free_resources_by_node", lambda: nodes)
        monkeypatch.setattr(ray, "cluster_resources", lambda: totals)
        monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: cuda)
        monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: cuda)
        with pytest.raises(Reached) as reached:
            configure(toy(learners=2)).learners(**settings).build_algo()
        return reached.value.args[0]

    monkeypatch.setattr("marl_grid.rl.processes.local_ray", lambda cpus: nullcontext())
    monkeypatch.setattr("marl_grid.cluster.compat.may_grow", lambda: False)
    monkeypatch.setattr(resources, "require_cpus", lambda *args: None)
    monkeypatch.setattr(ray.util, "get_current_placement_group", lambda: None)
    monkeypatch.setattr(BatchedConfig, "build_learner_group", start)
    return ask


def test_learners_take_gpus_only_if_torch_can_use_them(gpus_of_two_learners):
    nodes = [{"CPU": 2, "GPU": 2}]
    assert gpus_of_two_learners(nodes) == 1 and gpus_of_two_learners(nodes, cuda=False) == 0
    with pytest.raises(InputError, match=r"num_gpus_per_learner .* lacks CUDA"):
        gpus_of_two_learners(nodes, cuda=False, num_gpus_per_learner=1)


def test_a_learner_needs_all_of_its_resources_on_one_node(gpus_of_two_learners):
    apart = [{"CPU": 1, "GPU": 2, "fast": 2}, {"CPU": 4}]
    assert gpus_of_two_learners(apart) == 0
    with pytest.raises(InputError, match=r"1 CPU and 1 GPU on one node, .* for 1 of 2"):
        gpus_of_two_learners(apart, num_gpus_per_learner=1)
    with pytest.raises(InputError, match="1 CPU and 1 fast on one node"):
        gpus_of_two_learners(apart, custom_resources_per_learner={"fast": 1})
    assert gpus_of_two_learners([{"CPU": 2, "GPU": 1}], num_gpus_per_learner=0.5) == 0.5
    with pytest.raises(InputError, match="for 1 of 2"):
        gpus_of_two_learners([{"CPU": 2, "GPU": 1}, {"GPU": 1}], num_gpus_per_learner=0.6)


@pytest.mark.parametrize(
    ("address", "named", "chosen"),
    [
        ("10.0.0.7", None, "Ethernet 2"),
        ("10.0.0.7", "ib0", "ib0"),
        ("127.0.0.1", "lo", "Loopback Pseudo-Interface 1"),
        ("127.0.0.2", None, "Loopback Pseudo-Interface 1"),
        ("192.0.2.1", None, None),
    ],
)
def test_the_interface_is_the_one_with_the_nodes_address(monkeypatch, address, named, chosen):
    found = {"Ethernet": "172.17.0.1", "Ethernet 2": "10.0.0.7", "Loopback Pseudo-Interface 1": "127.0.0.1"}
    interfaces = {name: [SimpleNamespace(address=each)] for name, each in found.items()}
    monkeypatch.setattr(import_module("psutil"), "net_if_addrs", lambda: interfaces)
    monkeypatch.setattr(os, "environ", {"GLOO_SOCKET_IFNAME": named} if named else {})
    use_interface_of(address)
    assert os.environ.get("GLOO_SOCKET_IFNAME") == chosen
