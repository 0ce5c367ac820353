import pytest

from marl_grid.deploy.folder import export_run
from tests.export.plant import LONG, gentle_policy
from tests.sites import random_policy, site


@pytest.fixture(scope="session")
def exported(tmp_path_factory):
    """Export an untrained policy for a scenario, and return the policy and the folder."""

    def export(scenario, policy=None):
        folder, policy = tmp_path_factory.mktemp("export"), policy or random_policy(scenario)
        policy.save(folder / "run")
        (folder / "run" / "scenario.yaml").write_text(scenario.to_yaml())
        export_run(folder / "run", folder / "out")
        return policy, folder / "out"

    return export


@pytest.fixture(scope="session")
def small(exported):
    return exported(site(LONG), gentle_policy(site(LONG)))[1]
