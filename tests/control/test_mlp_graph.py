"""A perceptron's ONNX graph acts as its weights do in NumPy."""

from itertools import pairwise

import numpy as np
import onnx
import pytest

from marl_grid.control.actors import MlpActor
from marl_grid.control.mlp_graph import as_graph

RANDOM = np.random.default_rng(0)


def perceptron(widths, *settings):
    shapes = pairwise(widths)
    layers = ((RANDOM.normal(0, 0.2, shape), RANDOM.normal(0, 0.2, shape[1])) for shape in shapes)
    return MlpActor(tuple((weight.astype("f"), bias.astype("f")) for weight, bias in layers), *settings)


@pytest.mark.parametrize("hidden", [(), (64, 200)])
@pytest.mark.parametrize(("activation", "squash"), [("tanh", "clip"), ("relu", "tanh")])
def test_the_graph_is_valid_and_takes_the_same_actions(hidden, activation, squash):
    actor, obs = perceptron((20, *hidden, 7), (0, 5, 0), activation, squash), RANDOM.normal(size=(30, 3, 20))
    graph = as_graph(actor)
    onnx.checker.check_model(onnx.load_from_string(graph.graph), full_check=True)
    assert graph(obs) == pytest.approx(actor(obs), abs=1e-5)


def test_an_action_does_not_depend_on_the_other_worlds_of_a_batch():
    graph, obs = as_graph(perceptron((20, 64, 64, 2), (0, 0))), RANDOM.normal(size=(100, 1, 20))
    for worlds in 1, 2, 7, 30:
        assert np.array_equal(graph(obs[5 : 5 + worlds]), graph(obs)[5 : 5 + worlds])


def test_weights_that_were_changed_in_place_count():
    actor, obs = perceptron((1, 1), (0,)), np.ones((1, 1, 1))
    as_graph(actor)(obs)
    actor.layers[0][0][:], actor.layers[0][1][:] = 0.5, 0.25
    assert as_graph(actor)(obs).item() == 0.75
