"""Tells a task that `srun` started from a command that only inherits a task's variables, as in `srun --pty bash`."""

import os
import shutil
import sys

# The step's variables that would make an MPI library wait for the step's other tasks.
_OF_THE_STEP = ("PMI_", "PMI2_", "PMIX_", "SLURM_STEP", "SLURM_PMI")
# The number of the step in which salloc may run its shell. Unlike other steps, it leaves the job's cores free.
_INTERACTIVE_STEP = str(0xFFFFFFFA)


def leave_step() -> bool:
    """Forget a step whose other tasks do not run this command. Returns whether it keeps `srun` from starting more."""
    env = os.environ
    tasks = env.get("SLURM_STEP_NUM_TASKS")
    if tasks is None and "SLURM_PTY_PORT" not in env:
        return False
    if "MPI_LOCALNRANKS" in env and "PMI_FD" in env:
        # Hydra started this rank, and speaks PMI. MPICH would prefer the step's PMIx.
        _forget("PMIX_")
        return False
    if "OMPI_COMM_WORLD_SIZE" in env or (tasks is not None and env.get("PMI_SIZE", tasks) != tasks):
        return False
    blocking = env.get("SLURM_STEP_ID") != _INTERACTIVE_STEP
    if tasks == "1" or _only_inherited():
        _forget(*_OF_THE_STEP)
    return blocking


def _forget(*starts: str) -> None:
    for name in [name for name in os.environ if name.startswith(starts)]:
        del os.environ[name]


def _only_inherited() -> bool:
    """Only task 0 gets a terminal. Its variables pass on to later steps and jobs, so its process must tell."""
    import psutil

    if os.environ.get("SLURM_PROCID") != "0":
        return False
    try:
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        # A shell with a terminal gives each command a process group of its own; a wrapper script does not.
        is_typed = task.terminal() is not None and os.getpgid(task.pid) != os.getpgrp()
        return is_typed or ".batch]" in " ".join(psutil.Process(task.ppid()).cmdline())
    except (KeyError, ValueError, OSError, psutil.Error):
        # A container hides the processes around it.
        return False


def steer_hydra(blocked: bool) -> None:
    """In a job, MPICH's mpirun starts ranks through `srun`. Make it fork them if that is needless or would fail."""
    env = os.environ
    if "SLURM_JOB_ID" not in env or "HYDRA_HOST_FILE" in env:
        return
    one_node = env.get("SLURM_JOB_NUM_NODES") == "1"
    # Without an interactive step, salloc's shell is on the login node.
    on_node = "SLURMD_NODENAME" in env
    if blocked or (one_node and on_node) or shutil.which("srun") is None:
        _forget("HYDRA_BOOTSTRAP", "HYDRA_LAUNCHER")
        env.update(HYDRA_LAUNCHER="fork", HYDRA_RMK="user")
        if not one_node:
            print("Note: srun cannot be used from here, so all ranks run on this node.", file=sys.stderr, flush=True)
