"""Runs in S3-style storage, against SeaweedFS on the loopback of a host with no other network."""

import json
import shutil
import sys

import pytest

from tests.cluster.hosts import REPO, hosts, unavailable

pytestmark = pytest.mark.slow

KEY, SECRET = "test-key", "test-secret"
SETTINGS = {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_ENDPOINT_URL": "http://127.0.0.1:8333"}
USER = {"name": "test", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
SERVER = "server -s3 -dir=. -s3.config=users.json -ip=127.0.0.1 -master.telemetry=false -master.volumeSizeLimitMB=8"
SOCKETS = (
    "-volume.max=50 -volume.minFreeSpace=1MiB -s3.port.iceberg=0 -s3.localSocket=s3.sock -filer.localSocket=f.sock"
)


def test_runs_are_stored_resumed_and_fetched():
    if reason := unavailable():
        pytest.skip(reason)
    if not shutil.which("weed"):
        pytest.skip("SeaweedFS's `weed` is not on the PATH")
    with hosts("store", **SETTINGS) as (host,):
        (host.disk / "users.json").write_text(json.dumps({"identities": [USER]}))
        host.run("sh", "-c", f"weed {SERVER} {SOCKETS} > weed.log 2>&1 &")
        done = host.run(sys.executable, "-m", "pytest", "-qp", "no:cacheprovider", REPO / "tests/cluster/in_bucket.py")
        assert "5 passed" in done.stdout
        assert host.tries_to_get_out() == 0
