"""A Python that has ray, torch and RLlib imported already, which saves each command seconds.

`warm.py --serve` imports them and waits. `warm.py -m MODULE ...` or `warm.py -c CODE ...` has it fork a process with
the caller's streams, folder and environment, and passes signals to that process and its exit status back.
"""

import json
import os
import signal
import socket
import sys
import time

ADDRESS = "\0marl-grid-warm"  # An abstract socket, which belongs to the host's own network.


def serve():
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    listener.bind(ADDRESS)
    listener.listen()
    import ray.rllib.algorithms.algorithm  # noqa: F401
    import torch  # noqa: F401

    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        caller, _ = listener.accept()
        if not os.fork():
            listener.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            request, streams, *_ = socket.recv_fds(caller, 2**16, 3)
            if child := os.fork():
                attend(caller, child)
            caller.close()
            return run(streams, **json.loads(request))
        caller.close()


def attend(caller, child):
    """Tell the caller the child's number and then its status. If the caller dies first, so does the child."""
    import threading

    caller.send(b"%d" % child)
    threading.Thread(target=lambda: (caller.recv(1), os.kill(child, signal.SIGKILL)), daemon=True).start()
    try:
        caller.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    finally:
        os._exit(0)


def run(streams, arguments, folder, environment):
    import gc
    import runpy

    gc.freeze()
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.chdir(folder)
    os.environ.update(environment)
    sys.stdin, sys.stdout = (open(number, mode, 1, closefd=False) for number, mode in enumerate("rw"))  # noqa: SIM115
    sys.path[:1] = [folder, *filter(None, environment["PYTHONPATH"].split(":"))]
    flag, *sys.argv = arguments
    if flag == "-m":
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        exec(sys.argv[0], {"__name__": "__main__"})


def call():
    server = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    for _ in range(600):
        if not server.connect_ex(ADDRESS):
            break
        time.sleep(0.1)
    request = {"arguments": sys.argv[1:], "folder": os.getcwd(), "environment": dict(os.environ)}  # noqa: PTH109
    socket.send_fds(server, [json.dumps(request).encode()], [0, 1, 2])
    child = int(server.recv(16))
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda number, frame: os.kill(child, number))
    status = int(server.recv(16))
    sys.exit(status if status >= 0 else 128 - status)


if __name__ == "__main__":
    serve() if sys.argv[1] == "--serve" else call()
