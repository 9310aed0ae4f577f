"""The parameters of a torch optimizer, as one vector in double precision with settings for each entry."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import torch

from lgf_fem.core.errors import InputError
from lgf_fem.core.ranks import Array
from lgf_fem.optim.optimizers.adam import Adam, AdamW
from lgf_fem.optim.optimizers.base import Optimizer
from lgf_fem.optim.optimizers.descent import GradientDescent
from lgf_fem.optim.optimizers.momentum import Momentum
from lgf_fem.optim.records import Evaluation, Iterate, Sample

_UNMODELLED = ("amsgrad", "differentiable", "capturable")


@dataclass(frozen=True)
class GradientStamp:
    """What tells afterwards whether a closure has computed anything."""

    gradients: list[Any]
    # How often each has been written to, and all their values.
    versions: list[int | None]
    values: Array
    sequence_number: int


def _sequence_number(tensor: Any) -> int | None:
    """Autograd numbers its operations as they happen. None for a value that it has not recorded."""
    number = getattr(getattr(tensor, "grad_fn", None), "_sequence_nr", None)
    return number and number()


def _entries(tensor: torch.Tensor) -> Array:
    """In the order of the indices, whatever the strides. NumPy lacks some of torch's types."""
    return tensor.detach().cpu().double().numpy(force=True).ravel()


class TorchParameters:
    """A view for one step. Frozen parameters are left out."""

    def __init__(self, optimizer: Any) -> None:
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
        # What the flow has learned holds only while this stays the same.
        self.signature = [[tensor.requires_grad, float(group["weight_decay"])] for tensor, group in everything]
        # Weight decay is a term of the objective, or else it is decoupled and belongs to the rule.
        decays, is_adamw = self._each(lambda group: group["weight_decay"]), type(optimizer) is torch.optim.AdamW
        decoupled = self._each(lambda group: is_adamw or group.get("decoupled_weight_decay", False))
        self.decay, self.decoupled_decay = decays * (1 - decoupled), decays * decoupled
        self.has_momentum = not self.adam and any(group["momentum"] for group in self.groups)

    def _each(self, setting: Callable[[dict[str, Any]], Any]) -> Array:
        return np.repeat([float(setting(group)) for group in self.groups], self.sizes)

    def _flat(self, tensors: Iterable[torch.Tensor | None]) -> Array:
        pairs = zip(tensors, self.sizes, strict=True)
        parts = [np.zeros(size) if one is None else _entries(one) for one, size in pairs]
        return np.concatenate(parts, dtype=float)

    def _split(self, vector: Array) -> list[torch.Tensor]:
        """Each has its parameter's type, device and strides: fused kernels pair entries by their place in memory."""
        parts = zip(np.split(vector, np.cumsum(self.sizes)[:-1]), self.tensors, strict=True)
        return [torch.empty_like(like).copy_(torch.tensor(part, device="cpu").view(like.shape)) for part, like in parts]

    def rule(self) -> Optimizer:
        lr = self._each(lambda group: group["lr"])
        if self.has_momentum:
            return Momentum(lr, *(self._each(itemgetter(name)) for name in ("momentum", "dampening", "nesterov")))
        if not self.adam:
            return GradientDescent(lr)
        betas = self._each(lambda group: group["betas"][0]), self._each(lambda group: group["betas"][1])
        eps = self._each(lambda group: group["eps"])
        return AdamW(lr, betas, eps, self.decoupled_decay) if self.decoupled_decay.any() else Adam(lr, betas, eps)

    def iterate(self, epoch: int) -> Iterate:
        x, states = self._flat(self.tensors), [self.state.get(tensor, {}) for tensor in self.tensors]
        if self.has_momentum:
            buffers = [state.get("momentum_buffer") for state in states]
            begun = np.repeat([float(buffer is not None) for buffer in buffers], self.sizes)
            return Iterate(x, epoch, {"buffer": self._flat(buffers), "begun": begun})
        if not self.adam:
            return Iterate(x, epoch)
        mean, square = (self._flat(state.get(name) for state in states) for name in ("exp_avg", "exp_avg_sq"))
        count = np.repeat([float(state.get("step", 0.0)) for state in states], self.sizes)
        return Iterate(x, epoch, {"mean": mean, "square": square, "count": count})

    def rounded(self, x: Array) -> Array:
        return self._flat(self._split(x))

    @torch.no_grad()
    def write(self, x: Array) -> None:
        for tensor, part in zip(self.tensors, self._split(x), strict=True):
            tensor.copy_(part)

    def stamp(self) -> GradientStamp:
        gradients = [tensor.grad for tensor in self.tensors]
        versions = [None if gradient is None else gradient._version for gradient in gradients]
        values = self._flat(None if one is None or one.is_sparse else one for one in gradients)
        with torch.enable_grad():
            return GradientStamp(
                gradients, versions, values, _sequence_number(torch.ones((), requires_grad=True) * 2) or 0
            )

    def require_new_gradients(self, before: GradientStamp, loss: Any) -> None:
        now, of_loss = self.stamp(), _sequence_number(loss)
        same_tensors = all(one is other for one, other in zip(now.gradients, before.gradients, strict=True))
        # Writing through `.data` is not counted, so the values are compared too.
        untouched = now.versions == before.versions and np.array_equal(now.values, before.values, equal_nan=True)
        if (same_tensors and untouched) or (of_loss is not None and of_loss < before.sequence_number):
            raise InputError(
                "The closure computed no new gradients, or returned an old loss. LGF moves the parameters before it "
                "calls the closure, so the closure must itself clear the gradients, compute the loss and call "
                "backward; step(lambda: loss) does not."
            )

    def evaluation(self, loss: Any) -> Evaluation:
        """Weight decay counts as part of the objective."""
        gradients = [tensor.grad for tensor in self.tensors]
        if loss is None or (loss.numel() if torch.is_tensor(loss) else np.size(loss)) != 1:
            raise InputError("The closure must return the loss, as one number.")
        if all(gradient is None for gradient in gradients):
            raise InputError("The closure left no gradient: it must call backward on the loss.")
        if any(gradient is not None and gradient.is_sparse for gradient in gradients):
            raise InputError("LGF cannot model sparse gradients.")
        x, value = self._flat(self.tensors), loss.item() if torch.is_tensor(loss) else float(loss)
        self.unused = np.repeat([gradient is None for gradient in gradients], self.sizes)
        gradient = self.sign * self._flat(gradients) + self.decay * x * ~self.unused
        return Evaluation(self.sign * value + float(self.decay @ x**2) / 2, gradient)

    def loss_of(self, sample: Sample) -> float:
        return float(self.sign * (sample.objective - self.decay @ sample.x**2 / 2))

    def as_in_torch(self, before: Iterate, after: Iterate) -> Iterate:
        """In the parameters' own precision. As in torch, a parameter without a gradient stays as it was."""
        moments: dict[str, Array | float] = {
            name: np.where(self.unused, before.moments[name], value) for name, value in after.moments.items()
        }
        return Iterate(self.rounded(np.where(self.unused, before.x, after.x)), after.epoch, moments)

    def store(self, at: Iterate) -> None:
        """Write the parameters, and the moments where the wrapped optimizer keeps them."""
        self.write(at.x)
        if self.has_momentum:
            buffers, flags = (self._split(np.asarray(at.moments[name])) for name in ("buffer", "begun"))
            for tensor, buffer, begun in zip(self.tensors, buffers, flags, strict=True):
                if begun.any():
                    self.state[tensor]["momentum_buffer"] = buffer
        if self.adam:
            moments = (self._split(np.asarray(at.moments[name])) for name in ("mean", "square", "count"))
            for tensor, group, mean, square, count in zip(self.tensors, self.groups, *moments, strict=True):
                if count.numel() and (steps := float(count.flatten()[0])):
                    # As in torch, only a fused kernel has its count on the parameter's device.
                    step = torch.tensor(steps, dtype=torch.float32, device=tensor.device if group["fused"] else "cpu")
                    self.state[tensor].update(step=step, exp_avg=mean, exp_avg_sq=square)
