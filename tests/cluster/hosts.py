"""Two test hosts on this machine, joined only to each other by one cable, and a Slurm cluster on them. It needs root.

Each has its own name, network, shared memory, cache and temporary folder. They share all other files.
"""

import os
import shlex
import signal
import subprocess
import time
from contextlib import suppress

from tests.support import BIN, POLITE, finish, start

ADDRESSES = {"lgf-a": "10.77.0.1", "lgf-b": "10.77.0.2"}
FIRST, SECOND = ADDRESSES
SLURM = """
ClusterName=trial
SlurmctldHost={first}
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
LaunchParameters=use_interactive_step
ReturnToService=2
AuthInfo=cred_expire=5
MailProg=/bin/true
StateSaveLocation={folder}/state
SlurmdSpoolDir={local}/spool
SlurmctldPidFile={local}/slurmctld.pid
SlurmdPidFile={local}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd-%n.log
NodeName={first},{second} CPUs=2
PartitionName=all Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


def ip(line):
    return subprocess.check_output(["ip", *line.split()], text=True)


def wait_until(is_done, seconds):
    deadline = time.monotonic() + seconds
    while not is_done():
        assert time.monotonic() < deadline, f"Nothing happened within {seconds} seconds."
        time.sleep(0.1)


class Hosts:
    def __init__(self, folder):
        self.folder, self.local, self.holders = folder, folder / "local", {}
        self.local.mkdir()
        self.environment = POLITE | {
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "TMPDIR": str(self.local / "tmp"),
            "XDG_CACHE_HOME": str(self.local / "cache"),
            "SLURM_CONF": str(folder / "slurm.conf"),
            # Over UCX, ranks that sleep while they wait hang in PETSc's first scatter.
            "MPIR_CVAR_CH4_NETMOD": "ofi",
            "FI_PROVIDER": "tcp",
        }

    def boot(self):
        names = "".join(f"{address} {name}\n" for name, address in ADDRESSES.items())
        (self.folder / "hosts").write_text(f"127.0.0.1 localhost\n{names}")
        for name in ADDRESSES:
            ip(f"netns add {name}")
        ip(f"link add eth0 netns {FIRST} type veth peer name eth0 netns {SECOND}")
        for name, address in ADDRESSES.items():
            for line in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                ip(f"-n {name} {line}")
            self.holders[name] = self._hold(name)
        # For MPICH's mpirun, in place of ssh. It passes an option, the host, and a command for the shell.
        cases = "".join(f"{name}) pid={holder.pid};;\n" for name, holder in self.holders.items())
        enter = 'exec nsenter -t $pid -n -u -i -m sh -c "$*"'
        (self.folder / "enter").write_text(f"#!/bin/sh\ncase $2 in\n{cases}esac\nshift 2\n{enter}\n")
        (self.folder / "enter").chmod(0o755)

    def _hold(self, name):
        """A process that keeps the host's namespaces."""
        local, hosts = (shlex.quote(str(path)) for path in (self.local, self.folder / "hosts"))
        steps = [f"hostname {name}", f"mount --bind {hosts} /etc/hosts", "mount -t tmpfs tmpfs /dev/shm"]
        steps += [f"mount -t tmpfs tmpfs {local}", f"mkdir {local}/tmp {local}/spool", "echo up", "exec sleep infinity"]
        holder = start("ip", "netns", "exec", name, "unshare", "-u", "-i", "-m", "sh", "-ec", ";".join(steps))
        assert holder.stdout.readline() == "up\n", holder.stderr.read()
        return holder

    def start(self, *command, cwd, on=FIRST):
        enter = ["nsenter", "-t", self.holders[on].pid, "-n", "-u", "-i", "-m", "env", "-C", cwd]
        return start(*enter, *command, **self.environment)

    def run(self, *command, cwd=None, on=FIRST, timeout=60):
        return finish(self.start(*command, cwd=cwd or self.folder, on=on), timeout)

    def mpirun(self, *names):
        """The start of a command that runs on four ranks of these hosts."""
        hosts = ",".join(f"{name}:{4 // len(names)}" for name in names)
        return ["mpirun", "-launcher", "ssh", "-launcher-exec", self.folder / "enter", "-hosts", hosts, "-n", 4]

    def bytes_on_the_cable(self):
        return int(self.run("cat", "/sys/class/net/eth0/statistics/rx_bytes").stdout)

    def kill(self, name):
        """All that runs on it. Its holder stays, and so it is back at once."""
        for pid in map(int, ip(f"netns pids {name}").split()):
            with suppress(ProcessLookupError):
                if name not in self.holders or pid != self.holders[name].pid:
                    os.kill(pid, signal.SIGKILL)

    def start_slurm(self):
        places = {"folder": self.folder, "local": self.local, "first": FIRST, "second": SECOND}
        (self.folder / "slurm.conf").write_text(SLURM.format(**places))
        (self.folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (self.folder / "state").mkdir()
        for daemon, name in (("slurmctld", FIRST), ("slurmd", FIRST), ("slurmd", SECOND)):
            assert (done := self.run(daemon, on=name)).returncode == 0, done.stderr
        wait_until(lambda: self.run("sinfo", "-h", "-o", "%D %t").stdout == "2 idle\n", 30)

    def shut_down(self):
        holders, self.holders = self.holders, {}
        for name in holders:
            self.kill(name)
            holders[name].communicate()
            ip(f"netns delete {name}")
