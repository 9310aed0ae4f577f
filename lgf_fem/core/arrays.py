"""The driver, the gradient optimizers and `Auto` take torch's tensors too, and leave them on their device.

So they use what both libraries spell alike: operators, methods, and the functions of `namespace`.
"""

import sys
from typing import Any

import numpy as np


def is_tensor(value: object) -> bool:
    # Whoever holds a tensor has imported torch already.
    return (torch := sys.modules.get("torch")) is not None and isinstance(value, torch.Tensor)


def namespace(array: object) -> Any:
    return sys.modules["torch"] if is_tensor(array) else np


def converted(values: Any, like: Any) -> Any:
    """To the library, the precision and the device of another array."""
    return namespace(like).asarray(values, dtype=like.dtype, device=like.device)


def on_host(values: Any) -> Any:
    """A few sums, as a NumPy array in double precision."""
    return np.array(values.numpy(force=True) if is_tensor(values) else values, dtype=float)


def reciprocal(values: Any) -> Any:
    """Of values that are not negative; 0 where they are 0."""
    return 1 / namespace(values).where(values > 0, values, np.inf)
