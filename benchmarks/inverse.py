"""The two bundled inversions: python -m benchmarks.inverse"""

from benchmarks.common import head, model, optimize, reaching, row, say

# isort: split
from benchmarks.rivals import lbfgsb

if __name__ == "__main__":
    for name, plain_solves in (("wall", 1000), ("inclusion", 300)):
        # Without a noise level, which would stop every run at once.
        changes = {
            "problem__measurements": f"{name}.csv",
            "optimizer": {"max_solves": plain_solves, "tolerance": 0.0},
        }
        _, plain = optimize(name, flow__mode="off", **changes)
        target = plain.result.objective * (1 + 1e-4)
        head(f"{name}, to {target:.5g}", "Solves", "Seconds")
        row("plain descent", *reaching(plain, target))
        row("Auto", *reaching(optimize(name, target=target, **changes)[1], target))
        row(
            "L-BFGS-B",
            *lbfgsb(model(name, **changes), lambda at, goal=target: at.objective <= goal, plain_solves),
        )
        for mode in ("auto", "off"):
            built, driver = optimize(name, flow__mode=mode)
            metrics = ", ".join(f"{key} {value:.4g}" for key, value in built.metrics().items())
            say(f"\nAs bundled, flow {mode}: {driver.status} after {len(driver.state.history)} solves; {metrics}.")
