"""The cluster of loopback.sh, and a user's home from which it is reached. The throughput benchmark uses it too."""

import socket
import subprocess
from pathlib import Path

from support import BIN, Home


class Loopback(Home):
    def __init__(self, folder):
        super().__init__(folder / "home", HOME=str(folder / "home"), SLURM_CONF=str(folder / "slurm.conf"))
        self.folder = folder

    def __enter__(self):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = 20000 + probe.getsockname()[1] % 10000
        try:
            self.control("start", str(port))
        except BaseException:
            self.control("stop")
            raise
        config = f"label: loopback\nhost: loopback\nworkdir: {self.folder}/work\n"
        (self.path / "cluster.yaml").write_text(config + f"engine: {BIN}/lowgw-engine\npoll_interval: 0.5\n")
        return self

    def __exit__(self, *error):
        self.start("verdi", "daemon", "stop").communicate()
        self.control("stop")

    def control(self, action, *arguments):
        subprocess.run([Path(__file__).with_name("loopback.sh"), action, self.folder, *arguments], check=True)

    def slurm(self, *command):
        return subprocess.run(command, env=self.env, check=True, capture_output=True, text=True).stdout

    def setup(self, *options, status=0):
        return self.lowgw("setup", "--config", "cluster.yaml", *options, status=status)

    def queue(self, *states):
        """The ids of the jobs."""
        return self.slurm("squeue", "--noheader", "--format=%i", *(f"--states={one}" for one in states)).split()

    def submissions(self):
        return (self.folder / "slurmctld.log").read_text().count("_slurm_rpc_submit_batch_job: JobId=")
