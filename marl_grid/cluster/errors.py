"""The messages for a Ray that fails or cannot be used."""

from __future__ import annotations

NO_CLIENT = (
    "Ray Client (ray://) cannot be used, because the main process must run on one of the cluster's nodes. Run it "
    "there with the address auto, or send it there with `ray job submit --address http://HEAD:8265`."
)


def last_line(error: object) -> str:
    """The end of one of Ray's long messages, where the cause stands."""
    return str(error).strip().rpartition("\n")[2].strip()[:300]
