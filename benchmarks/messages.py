"""What the flow and the optimizer send in a step: mpirun -n 2 python -m benchmarks.messages"""

from typing import Any

from benchmarks.common import evaluate, head, model, row, study

# isort: split
import numpy as np

from lgf_fem.study.run.optimization import build_driver


class Counting:
    """A communicator that counts its sums. Any other call fails, so none can go unseen."""

    def __init__(self, comm: Any) -> None:
        self.comm, self.calls, self.bytes = comm, 0, 0

    def Allreduce(self, source: Any, total: np.ndarray, op: Any) -> None:
        self.calls, self.bytes = self.calls + 1, self.bytes + total.nbytes
        self.comm.Allreduce(source, total, op)


def traffic(name: str, solves: int, **changes: Any) -> tuple[float, float]:
    """Sums and bytes for each solve, in all but the solve itself."""
    built = model(name, **changes)
    _, driver = build_driver(study(name, **changes), built)
    ranks = built.domain.ranks
    counting = Counting(ranks.comm)
    try:
        for _ in range(solves):
            ranks.comm = counting
            x = driver.ask()
            ranks.comm = counting.comm
            evaluation = evaluate(built, x)
            ranks.comm = counting
            driver.tell(evaluation)
    finally:
        ranks.comm = counting.comm
    return counting.calls / solves, counting.bytes / solves


if __name__ == "__main__":
    head("Study", "Cells", "Sums a step", "Bytes a step")
    for across in (20, 40, 160):
        row(
            "mbb, MMA",
            3 * across**2,
            *traffic("grey-mbb", 60, mesh__cells=[3 * across, across], problem__filter_radius=100 / across),
        )
    for across in (10, 20, 30):
        row(
            "paper-table, descent",
            across**3,
            *traffic("paper-table", 40, mesh__cells=[across] * 3, flow__mode="auto"),
        )
