"""From a run to the equation that its flow has learned: python learned_equation.py"""

import numpy as np

import lgf_fem as lgf


def double_well(x: np.ndarray) -> tuple[float, np.ndarray]:
    value = (x[0] ** 2 - 1) ** 2 / 4 + (x[1] - x[0] / 2) ** 2
    return value, np.array([x[0] ** 3 - x[0] / 2 - x[1], 2 * x[1] - x[0]])


start, descent = np.array([2.0, -1.5]), lgf.GradientDescent(0.05)
flow = lgf.Scheduled(history=25, interval=120, order=3, derivative="tracked", alpha=0, threshold=1e-3)
result = lgf.minimize(double_well, start, optimizer=descent, flow=flow, max_epochs=120)

# In all variables the equation is minus the gradient itself.
forecast = result.forecasts[0]
print(*forecast.equations(), sep="\n")
print(f"It leads from {forecast.before:.3g} to {forecast.found:.3g}, without {forecast.horizon} solves.")

path = [start]
for _ in range(120):
    path.append(path[-1] - descent.lr * double_well(path[-1])[1])
lgf.plot_forecasts(result, truth=path, output="learned_equation.png")
