"""The network interface through which learners reach each other."""

from __future__ import annotations

import os
import socket
from importlib import import_module
from ipaddress import ip_address


def use_interface_of(address: str) -> None:
    """Have Gloo and NCCL in this process use the interface that has a node's address.

    Left to itself, Gloo takes the address of the host's name, which is 127.0.1.1 on Debian. On a cluster, an interface
    that the user has named is kept, and so is the default if no interface has the address, as behind a NAT.
    """
    numeric = str(socket.getaddrinfo(address, None)[0][4][0])  # A node may have been started with a name.
    private = ip_address(numeric).is_loopback
    wanted = "127.0.0.1" if numeric.startswith("127.") else numeric
    for name, entries in import_module("psutil").net_if_addrs().items():  # Ray ships psutil.
        if any(entry.address == wanted for entry in entries):
            for variable, value in ("GLOO_SOCKET_IFNAME", name), ("NCCL_SOCKET_IFNAME", f"={name}"):
                if private or variable not in os.environ:
                    os.environ[variable] = value
            return
