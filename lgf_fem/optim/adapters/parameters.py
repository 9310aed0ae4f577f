"""The parameters of a torch optimizer as one vector, with their settings."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import itemgetter
from typing import Any

import numpy as np
import torch

from lgf_fem.core.arrays import converted, is_tensor, namespace
from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array, Ranks
from lgf_fem.optim.optimizers.adam import Adam, AdamW
from lgf_fem.optim.optimizers.base import Optimizer
from lgf_fem.optim.optimizers.descent import GradientDescent
from lgf_fem.optim.optimizers.momentum import Momentum
from lgf_fem.optim.records import Evaluation, Iterate, Moments, Sample

_UNMODELLED = ("amsgrad", "differentiable", "capturable")


class OnDevice(Ranks):
    """One rank, whose vectors may be tensors. Only their sums leave the device."""

    def sum(self, owned: Any) -> float:
        return float(owned.sum()) if is_tensor(owned) else super().sum(owned)

    def max(self, owned: Any) -> float:
        return float(owned.max()) if is_tensor(owned) else super().max(owned)

    def dot(self, left: Array, right: Array) -> float:
        """The range of single precision is too narrow for the squares of some gradients."""
        product = float(left @ right)
        if 1e-30 < abs(product) < 1e30:
            return product
        sizes = [float(abs(one).max()) or 1.0 for one in (left, right)]
        return float((left / sizes[0]) @ (right / sizes[1])) * sizes[0] * sizes[1]


@dataclass(frozen=True)
class GradientStamp:
    """What tells afterwards whether a closure has computed anything."""

    gradients: list[Any]
    # How often each has been written to, and a checksum of each.
    versions: list[int | None]
    checksums: list[float]
    sequence_number: int


def _sequence_number(tensor: Any) -> int | None:
    """Autograd numbers its operations as they happen. None for a value that it has not recorded."""
    number = getattr(getattr(tensor, "grad_fn", None), "_sequence_nr", None)
    return number and number()


class TorchParameters:
    """A view for one step. Frozen parameters are left out.

    Vectors are tensors on the first parameter's device, in the finest precision of any. Or they are `on_host`, as
    NumPy arrays in double precision.
    """

    def __init__(self, optimizer: Any, *, on_host: bool = False) -> None:
        if type(optimizer) not in (torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW):
            raise InputError(f"LGF models torch.optim.SGD, Adam and AdamW, not {type(optimizer).__name__}.")
        self.state = optimizer.state
        self.adam = type(optimizer) is not torch.optim.SGD
        groups = optimizer.param_groups
        for group in groups:
            refused = [name for name in _UNMODELLED if group.get(name)]
            refused += ["a momentum of 1 or more"] * (not self.adam and group["momentum"] >= 1)
            if refused:
                raise InputError(f"LGF cannot model {' or '.join(refused)}. Switch it off in the wrapped optimizer.")
        if len({group["maximize"] for group in groups}) > 1:
            raise InputError("LGF cannot model maximize in some groups only: they would have no common objective.")
        self.sign = -1.0 if groups[0]["maximize"] else 1.0
        everything = [(tensor, group) for group in groups for tensor in group["params"]]
        self.tensors = [tensor for tensor, _ in everything if tensor.requires_grad]
        self.groups = [group for tensor, group in everything if tensor.requires_grad]
        for tensor in self.tensors:
            if tensor.dtype not in (torch.float32, torch.float64) or tensor.layout != torch.strided:
                kind = tensor.dtype if tensor.layout == torch.strided else "sparse"
                raise InputError(f"LGF cannot model {kind} parameters; it takes dense float32 and float64.")
        self.sizes = [tensor.numel() for tensor in self.tensors]
        if not sum(self.sizes):
            raise InputError("Every parameter is frozen, so there is nothing to optimize.")
        dtype = reduce(torch.promote_types, (tensor.dtype for tensor in self.tensors))
        self.like: Any = np.zeros(0) if on_host else torch.zeros(0, dtype=dtype, device=self.tensors[0].device)
        # What the flow has learned holds only while this stays the same.
        self.signature = [[tensor.requires_grad, float(group["weight_decay"])] for tensor, group in everything]
        self.is_adamw = type(optimizer) is torch.optim.AdamW
        self.has_momentum = not self.adam and any(group["momentum"] for group in self.groups)
        self.unused = [False] * len(self.tensors)

    def _decay(self, *, decoupled: bool) -> Array | float | None:
        """Weight decay is a term of the objective, or else it is decoupled and belongs to the rule."""
        is_decoupled = [self.is_adamw or group.get("decoupled_weight_decay", False) for group in self.groups]
        decays = [
            group["weight_decay"] * (one == decoupled) for group, one in zip(self.groups, is_decoupled, strict=True)
        ]
        return self._spread(decays) if any(decays) else None

    @cached_property
    def decay(self) -> Array | float | None:
        return self._decay(decoupled=False)

    def _spread(self, values: Sequence[Any]) -> Array | float:
        """From a value for each parameter: one for each entry, or one for all."""
        if len(distinct := set(map(float, values))) == 1:
            return distinct.pop()
        parts = (
            torch.full_like(tensor, float(one), dtype=self._dtype)
            for one, tensor in zip(values, self.tensors, strict=True)
        )
        return self._flat(parts)

    @property
    def _dtype(self) -> torch.dtype:
        return self.like.dtype if is_tensor(self.like) else torch.float64

    def _each(self, setting: Callable[[dict[str, Any]], Any]) -> Array | float:
        return self._spread([setting(group) for group in self.groups])

    def _flat(self, tensors: Iterable[torch.Tensor | None]) -> Array:
        """In the order of the indices, whatever the strides."""
        pairs = zip(tensors, self.tensors, strict=True)
        parts = (torch.zeros_like(like) if one is None else one for one, like in pairs)
        whole = torch.cat([part.detach().to(self.like.device, self._dtype).ravel() for part in parts])
        return converted(whole, self.like)

    def _parts(self, vector: Any) -> list[torch.Tensor]:
        parts = torch.as_tensor(vector, device=self.like.device).split(self.sizes)
        return [part.view(like.shape) for part, like in zip(parts, self.tensors, strict=True)]

    def adopted(self, saved: torch.Tensor) -> Any:
        """A copy of an array of a saved state. One of several rows keeps its own precision."""
        copy = saved.to(self.like.device, copy=True)
        return copy if copy.ndim > 1 and is_tensor(self.like) else converted(copy, self.like)

    def rule(self) -> Optimizer:
        lr = self._each(itemgetter("lr"))
        if isinstance(lr, float) and lr == 0:
            # A scheduler may stop all groups, and only a rate for each variable may be 0.
            lr = namespace(self.like).zeros_like(self._flat(self.tensors))
        if self.has_momentum:
            dampening = self._each(lambda group: group["dampening"] * (group["momentum"] > 0))
            return Momentum(lr, self._each(itemgetter("momentum")), dampening, self._each(itemgetter("nesterov")))
        if not self.adam:
            return GradientDescent(lr)
        betas = self._each(lambda group: group["betas"][0]), self._each(lambda group: group["betas"][1])
        eps, decay = self._each(itemgetter("eps")), self._decay(decoupled=True)
        return Adam(lr, betas, eps) if decay is None else AdamW(lr, betas, eps, decay)

    def iterate(self, epoch: int) -> Iterate:
        x, states = self._flat(self.tensors), [self.state.get(tensor, {}) for tensor in self.tensors]
        if self.has_momentum:
            buffers = [state.get("momentum_buffer") for state in states]
            begun = self._spread([buffer is not None for buffer in buffers])
            return Iterate(x, epoch, {"buffer": self._flat(buffers), "begun": begun})
        if not self.adam:
            return Iterate(x, epoch)
        mean, square = (self._flat(state.get(name) for state in states) for name in ("exp_avg", "exp_avg_sq"))
        count = self._spread([state.get("step", 0.0) for state in states])
        return Iterate(x, epoch, {"mean": mean, "square": square, "count": count})

    @torch.no_grad()
    def write(self, x: Array) -> Array:
        """Returns it as the parameters hold it, in their own precision."""
        for tensor, part in zip(self.tensors, self._parts(x), strict=True):
            tensor.copy_(part)
        return x if all(tensor.dtype == self._dtype for tensor in self.tensors) else self._flat(self.tensors)

    def stamp(self) -> GradientStamp:
        gradients = [tensor.grad for tensor in self.tensors]
        versions = [None if gradient is None else gradient._version for gradient in gradients]
        dense = [one.detach().ravel() for one in gradients if one is not None and not one.is_sparse]
        checksums = [float(total) for one in dense for total in (one.sum(), one @ one)]
        with torch.enable_grad():
            number = _sequence_number(torch.ones((), requires_grad=True) * 2) or 0
        return GradientStamp(gradients, versions, checksums, number)

    def require_new_gradients(self, before: GradientStamp, loss: Any) -> None:
        of_loss = _sequence_number(loss)
        is_stale = all(tensor.grad is old for tensor, old in zip(self.tensors, before.gradients, strict=True))
        if is_stale:
            now = self.stamp()
            # Writing through `.data` is not counted, so the values are compared too.
            is_stale = now.versions == before.versions and np.array_equal(now.checksums, before.checksums, True)
        if is_stale or (of_loss is not None and of_loss < before.sequence_number):
            raise InputError(
                "The closure computed no new gradients, or returned an old loss. LGF moves the parameters before it "
                "calls the closure, so the closure must itself clear the gradients, compute the loss and call "
                "backward; step(lambda: loss) does not."
            )

    def evaluation(self, x: Array, loss: Any) -> Evaluation:
        """Weight decay counts as part of the objective."""
        gradients = [tensor.grad for tensor in self.tensors]
        if loss is None or (loss.numel() if torch.is_tensor(loss) else np.size(loss)) != 1:
            raise InputError("The closure must return the loss, as one number.")
        if all(gradient is None for gradient in gradients):
            raise InputError("The closure left no gradient: it must call backward on the loss.")
        if any(gradient is not None and gradient.is_sparse for gradient in gradients):
            raise InputError("LGF cannot model sparse gradients.")
        self.unused = [gradient is None for gradient in gradients]
        value, gradient = loss.item() if torch.is_tensor(loss) else float(loss), self.sign * self._flat(gradients)
        if self.decay is not None:
            gradient += self.decay * (1 - self._spread(self.unused)) * x
        return Evaluation(self.sign * value + self._penalty(x), gradient)

    def _penalty(self, x: Array) -> float:
        return 0.0 if self.decay is None else float((self.decay * x) @ x) / 2

    def loss_of(self, sample: Sample) -> float:
        return self.sign * (sample.objective - self._penalty(sample.x))

    def store(self, before: Iterate, after: Iterate) -> Iterate:
        """Write the parameters, and the moments where the wrapped optimizer keeps them. Returns what they then hold.

        As in torch, a parameter without a gradient stays as it was.
        """
        x, moments = after.x, after.moments
        if any(self.unused):
            unused, where = self._spread(self.unused) > 0, namespace(x).where
            x = where(unused, before.x, x)
            moments = {name: where(unused, before.moments[name], value) for name, value in moments.items()}
        if self.has_momentum:
            for tensor, buffer, begun in self._by_parameter(moments, "begun", "buffer"):
                if begun:
                    self._keep(tensor, "momentum_buffer", *buffer)
        if self.adam:
            for (tensor, averages, count), group in zip(
                self._by_parameter(moments, "count", "mean", "square"), self.groups, strict=True
            ):
                if count:
                    # As in torch, only a fused kernel has its count on the parameter's device.
                    device = tensor.device if group["fused"] else "cpu"
                    self.state[tensor]["step"] = torch.tensor(count, dtype=torch.float32, device=device)
                    for name, average in zip(("exp_avg", "exp_avg_sq"), averages, strict=True):
                        self._keep(tensor, name, average)
        return Iterate(self.write(x), after.epoch, moments)

    def _by_parameter(self, moments: Moments, number: str, *vectors: str) -> Iterable[tuple[Any, Any, float]]:
        """Each parameter, its parts of some moments, and its value of one that is the same on all its entries."""
        if np.ndim(values := moments[number]):
            numbers = [float(part.ravel()[:1].sum()) for part in self._parts(values)]
        else:
            numbers = [float(values)] * len(self.tensors)
        parts = zip(*(self._parts(moments[name]) for name in vectors), strict=True)
        return zip(self.tensors, parts, numbers, strict=True)

    def _keep(self, tensor: torch.Tensor, name: str, part: torch.Tensor) -> None:
        """With the parameter's type, device and strides: fused kernels pair entries by their place in memory."""
        self.state[tensor][name] = torch.empty_like(tensor).copy_(part)
