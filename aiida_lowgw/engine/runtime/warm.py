"""Starting a stage without starting Python again, whose imports take longer than a small molecule's stages.

A server has done the imports. A job's `lowgw-engine` hands it its arguments, folder and output, and waits while a fork
of the server does the work. The fork ends when the job is killed.
"""

from __future__ import annotations

import gc
import json
import os
import signal
import socket
import socketserver
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

ADDRESS = "LOWGW_WARM_ENGINE"  # the variable with the path of the server's socket
OUTPUTS = (1, 2)
KILLED = 128 + signal.SIGKILL
LONGEST_REQUEST = 2**16  # bytes


def run_in_server(address: str) -> int | None:
    """The exit status, or None if no server took the job."""
    with socket.socket(socket.AF_UNIX) as server:
        try:
            server.connect(address)
            socket.send_fds(server, [json.dumps([str(Path.cwd()), sys.argv]).encode()], OUTPUTS)
            if not server.recv(1):
                return None
        except OSError:
            return None
        return (server.recv(1) or [KILLED])[0]


def _end_with(job: socket.socket) -> None:
    with suppress(OSError):
        job.recv(1)
    os._exit(KILLED)


def serve(main: Callable[[], int]) -> None:
    """On the listening socket that is the standard input, for as long as the parent process lives."""
    parent = int(sys.argv[1])

    class Job(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            self.server.socket.close()  # type: ignore[attr-defined]
            request, outputs, *_ = socket.recv_fds(self.request, LONGEST_REQUEST, len(OUTPUTS))
            folder, sys.argv = json.loads(request)
            os.chdir(folder)
            for given, own in zip(outputs, OUTPUTS, strict=True):
                os.dup2(given, own)
            self.request.sendall(b"+")
            threading.Thread(target=_end_with, args=(self.request,), daemon=True).start()
            status = main()
            sys.stdout.flush()
            self.request.sendall(bytes([status]))

    class Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
        max_children = sys.maxsize

        def service_actions(self) -> None:
            super().service_actions()
            if os.getppid() != parent:
                sys.exit()

    listening = socket.socket(fileno=os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    server = Server(address := listening.getsockname(), Job, bind_and_activate=False)
    server.socket = listening
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    gc.freeze()
    try:
        server.serve_forever()
    finally:
        Path(address).unlink(missing_ok=True)
        with suppress(OSError):
            Path(address).parent.rmdir()
