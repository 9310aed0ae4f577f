"""The learned flow around torch's SGD, Adam and AdamW."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch

from lgf_fem.core.errors import InputError, SolveError
from lgf_fem.optim.adapters.parameters import OnDevice, TorchParameters
from lgf_fem.optim.adapters.replicas import Replicas
from lgf_fem.optim.domain import Domain
from lgf_fem.optim.driver import Driver
from lgf_fem.optim.flow.auto import Auto
from lgf_fem.optim.flow.forecasts import CheckedForecast, checked_forecasts
from lgf_fem.optim.flow.policy import Flow
from lgf_fem.optim.flow.scheduled import Scheduled
from lgf_fem.optim.records import Record
from lgf_fem.optim.serialization import flatten, rebuild
from lgf_fem.optim.state import StoppingCriteria
from lgf_fem.results.migration import driver_state

__all__ = ["LGF"]

FORMAT = 4
_SHARED = ("param_groups", "state")


def _is_same(one: Any, other: Any) -> bool:
    """Not if the model has moved to another device or precision."""
    kinds = [(vector.shape, vector.dtype, vector.device) for vector in (one, other)]
    return kinds[0] == kinds[1] and bool((one == other).all())


class LGF(torch.optim.Optimizer):
    """Wraps SGD, Adam or AdamW. Each `step(closure)` calls the closure once, and may cover many epochs.

    The wrapper shares the parameter groups and the state of `optimizer`, so schedulers work on it. Between
    steps the parameters are one plain step from a point whose true loss is known, never at a forecast.

    Args:
        optimizer: `torch.optim.SGD`; or `Adam` or `AdamW` without amsgrad.
        flow: `Auto()`, `Scheduled(...)`, or None for the plain optimizer.
        process_group: the ranks that average their gradients, if they do that without DistributedDataParallel.
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        flow: Flow[Any] | None = Auto(),  # noqa: B008 (it holds no state)
        *,
        process_group: Any = None,
    ) -> None:
        TorchParameters(optimizer)
        super().__init__([dict(group) for group in optimizer.param_groups], optimizer.defaults)
        self.optimizer, self.flow, self._replicas = optimizer, flow, Replicas(process_group)
        del self.param_groups, self.state
        self._driver: Driver | None = None
        self._signature: list[Any] = []
        self._begin(self._parameters())

    def __getattr__(self, name: str) -> Any:
        """These two are always the wrapped optimizer's, which replaces them when it loads a state."""
        if name not in _SHARED:
            raise AttributeError(f"'LGF' object has no attribute {name!r}")
        return getattr(self.optimizer, name)

    def __getstate__(self) -> dict[str, Any]:
        own = ("defaults", "optimizer", "flow", "_driver", "_signature", "_replicas")
        return {name: getattr(self, name) for name in own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        own = {name: value for name, value in state.items() if name not in _SHARED}
        super().__setstate__({"_replicas": Replicas()} | own)

    @property
    def history(self) -> list[Record]:
        """A record for each call of the closure."""
        return self._driver.state.history[:] if self._driver else []

    @property
    def forecasts(self) -> list[CheckedForecast]:
        return checked_forecasts(self.history, self._driver.state.equations if self._driver else [])

    @property
    def epochs(self) -> int:
        """The steps of the wrapped optimizer so far, true or forecast."""
        return self._driver.state.next_iterate.epoch if self._driver else 0

    def _parameters(self) -> TorchParameters:
        """`Scheduled` fits and integrates in NumPy."""
        return TorchParameters(self.optimizer, on_host=isinstance(self.flow, Scheduled))

    def _begin(self, parameters: TorchParameters) -> Driver:
        """Go on from the parameters as they are. If someone else has changed them, the flow starts anew."""
        driver, at = self._driver, parameters.iterate(self.epochs)
        if driver and parameters.signature == self._signature and _is_same(driver.state.next_iterate.x, at.x):
            driver.optimizer, driver.state.next_iterate = parameters.rule(), at
            return driver
        history, equations = self.history, driver.state.equations if driver else []
        self._driver = Driver(at.x, Domain(OnDevice()), parameters.rule(), self.flow, StoppingCriteria())
        self._driver.state = replace(self._driver.state, next_iterate=at, history=history, equations=equations)
        self._signature = parameters.signature
        return self._driver

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """`closure` clears the gradients, computes the loss, calls `backward` and returns the loss.

        Returns that loss; after a rejected forecast, the loss of the last point that was kept.
        """
        if closure is None:
            raise InputError("LGF.step needs a closure that computes the loss, calls backward and returns it.")
        parameters = self._parameters()
        driver = self._begin(parameters)
        before = driver.state.next_iterate
        x = driver.ask()
        try:
            if (forecast := driver.forecast) is not None:
                x = parameters.write(x)
                driver.forecast = replace(forecast, iterate=replace(forecast.iterate, x=x))
            stamp = parameters.stamp()
            with torch.enable_grad(), self._replicas.watching(parameters.tensors):
                loss = closure()
            evaluation = parameters.evaluation(x, loss)
            # Without a flow the parameters stay where the caller's own gradients were computed.
            if self.flow is not None:
                parameters.require_new_gradients(stamp, loss)
                mean = self._replicas.mean(evaluation.objective, x, evaluation.gradient, parameters.tensors[0].device)
                evaluation = replace(evaluation, objective=mean)
            record = driver.tell(evaluation)
            if driver.failure is not None:
                raise SolveError(f"A plain step failed: {driver.failure} Try a smaller learning rate.")
        except BaseException:
            driver.failure = None
            parameters.write(before.x)
            raise
        driver.state.next_iterate = parameters.store(before, driver.state.next_iterate)
        if record.kind == "rejected" and driver.state.current is not None:
            current_loss = parameters.loss_of(driver.state.current)
            return torch.full_like(loss.detach(), current_loss) if torch.is_tensor(loss) else current_loss
        return loss

    def state_dict(self) -> dict[str, Any]:
        """The wrapped optimizer's, and the flow's under "lgf". It loads with `weights_only=True`."""
        assert self._driver is not None
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        tree, arrays = flatten(self._driver.state)
        flow = {"format": FORMAT, "flow": repr(self.flow), "signature": self._signature, "tree": tree}
        saved = self.optimizer.state_dict() | {"lgf": flow | {"arrays": [torch.asarray(a, copy=True) for a in arrays]}}
        return self._apply_hooks(self._optimizer_state_dict_post_hooks, saved)

    def _apply_hooks(self, hooks: Mapping[int, Callable[..., Any]], state_dict: dict[str, Any]) -> dict[str, Any]:
        """Each hook may change the state, or return another."""
        for hook in hooks.values():
            changed = hook(self, state_dict)
            state_dict = state_dict if changed is None else changed
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Also takes the state of a plain optimizer."""
        state_dict = self._apply_hooks(self._optimizer_load_state_dict_pre_hooks, dict(state_dict))
        saved = state_dict.get("lgf")
        if saved is not None and saved["format"] > FORMAT:
            raise InputError("A newer lgf_fem saved this state. Upgrade to load it.")
        self.optimizer.load_state_dict({key: value for key, value in state_dict.items() if key != "lgf"})
        self._driver = None
        driver = self._begin(parameters := self._parameters())
        if saved is not None:
            arrays = [parameters.adopted(array) for array in saved["arrays"]]
            driver.state, self._signature = rebuild(driver_state(saved["tree"]), arrays), saved["signature"]
            if saved["flow"] != repr(self.flow):
                driver.forget()
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)
