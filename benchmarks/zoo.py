"""Never much worse: solves with and without Auto on small problems, to the plain optimizer's last objective."""

from functools import cache

import numpy as np

import lgf_fem as lgf
from benchmarks.functions import HELD_OUT, PROBLEMS, Case

STARTS = 5


def true_objectives(case: Case, flow: lgf.Auto | None, solves: int, target: float = -np.inf) -> np.ndarray:
    """The objective without noise at each solve; infinite where a forecast was rejected."""
    noise, values = np.random.default_rng(1), []

    def f(x: np.ndarray) -> object:
        answer = case.f(x, noise) if case.noisy else case.f(x)
        values.append(case.f(x)[0] if case.noisy else answer[0])
        return answer

    def reached(result: lgf.Result) -> bool:
        if result.history[-1].kind == "rejected":
            values[-1] = np.inf
        return values[-1] <= target

    options = {"max_solves": solves, "tolerance": 0, "bounds": case.bounds, "callback": reached}
    lgf.minimize(f, case.start, optimizer=case.optimizer, flow=flow, noisy=case.noisy, **options)
    return np.array(values)


@cache
def baseline(name: str, seed: int) -> tuple[Case, float, int]:
    """The case, the plain optimizer's last objective, and the solves in which it first reached that."""
    case = PROBLEMS[name](np.random.default_rng(seed))
    plain = true_objectives(case, None, case.epochs)
    # Where the objective still jitters, its last tenth stands for it, and not its luckiest value.
    target = np.median(plain[-len(plain) // 10 :]) if np.any(np.diff(plain[-20:]) > 0) else plain[-1]
    target += 1e-10 * abs(plain[0] - target)
    return case, target, int(np.argmax(plain <= target)) + 1


def count(name: str, seed: int) -> tuple[int, float]:
    """The solves of the plain optimizer, and of Auto: infinite if twice the plain budget is not enough."""
    case, target, plain = baseline(name, seed)
    flow = true_objectives(case, lgf.Auto(), 2 * case.epochs, target)
    return plain, len(flow) if flow[-1] <= target else np.inf


def report(names: list[str], seeds: range = range(STARTS)) -> None:
    print("| Problem | Plain | Auto | Starts past the bound |\n| --- | --- | --- | --- |")
    everything = []
    for name in names:
        plain, flow = np.array([count(name, seed) for seed in seeds]).T
        everything += list(flow / plain)
        past = [f"{f:.0f} for {p:.0f}" for p, f in zip(plain, flow, strict=True) if f > 1.1 * p + 10]
        print(f"| {name} | {np.median(plain):.0f} | {np.median(flow):.0f} | {', '.join(past)} |", flush=True)
    print(f"\nMedian share of the plain solves: {np.median(everything):.3f}, over {len(everything)} runs.\n")


if __name__ == "__main__":
    print("Used to choose the constants\n")
    report([name for name in PROBLEMS if name not in HELD_OUT])
    print("Held out\n")
    report(HELD_OUT)
