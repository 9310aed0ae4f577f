"""Copies of one torch model on several ranks. They share their gradients, but each has a loss of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import distributed
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array


class Replicas:
    """Without a `group`, it is that of a DistributedDataParallel model which the first closure calls."""

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.was_given = self.is_known = group is not None

    def __deepcopy__(self, memo: Any) -> "Replicas":
        return Replicas(self.group)

    def __reduce__(self) -> tuple[Any, ...]:
        """A group that was found is found again. One that was given cannot be stored."""
        if self.was_given:
            raise InputError("An LGF with a process_group cannot be pickled. Save its state_dict.")
        return Replicas, ()

    @contextmanager
    def watching(self, tensors: list[torch.Tensor]) -> Iterator[None]:
        if self.is_known or not (distributed.is_available() and distributed.is_initialized()):
            yield
            return
        ours = set(map(id, tensors))

        def notice(module: Any, inputs: Any) -> None:
            if isinstance(module, DistributedDataParallel) and ours.intersection(map(id, module.parameters())):
                self.group = module.process_group

        with register_module_forward_pre_hook(notice):
            yield
        self.is_known = True

    def mean(self, objective: float, x: Array, gradient: Array, device: torch.device) -> float:
        """The objective that the shared gradient belongs to: the same number on each rank, and so the same decision."""
        if self.group is None:
            return objective
        mine = torch.tensor([objective, float(x.sum()), float(gradient.sum())], dtype=torch.float64, device=device)
        rows = [torch.empty_like(mine) for _ in range(distributed.get_world_size(self.group))]
        distributed.all_gather(rows, mine, self.group)
        objectives, *sums = torch.stack(rows).cpu().numpy().T
        if any(len(np.unique(one)) > 1 for one in sums):
            raise InputError(
                "The ranks have different parameters or gradients, so they would follow different flows. Give LGF only "
                "parameters whose gradients are averaged, and end each closure on a backward outside no_sync."
            )
        return float(objectives.mean())
