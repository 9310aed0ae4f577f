import copy
import io
import sys
from functools import partial

import pytest
import torch

import lgf_fem as lgf
from lgf_fem.torch import LGF
from tests.support import ROOT, finish, start

MOMENTUM = partial(torch.optim.SGD, momentum=0.9)
KINDS = [torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW, MOMENTUM]


class Training:
    def __init__(self, make, dtype=torch.float64):
        torch.manual_seed(0)
        self.net = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)).to(dtype)
        self.inputs = torch.randn(64, 2, dtype=dtype)
        self.optimizer, self.calls = make(self.net), 0

    def loss(self):
        return (self.net(self.inputs)[:, 0] - self.inputs.prod(dim=1).sin()).square().mean()

    def closure(self):
        self.calls += 1
        self.optimizer.zero_grad()
        loss = self.loss()
        loss.backward()
        return loss

    def run(self, steps, scheduler=None):
        for _ in range(steps):
            self.optimizer.step(self.closure)
            if scheduler:
                scheduler.step()
        return torch.cat([tensor.detach().ravel() for tensor in self.net.parameters()])


def grouped(kind):
    def make(net):
        net[0].bias.requires_grad_(False)
        unused = torch.nn.Parameter(torch.ones(2, dtype=net[0].bias.dtype))
        first = {"params": [*net[0].parameters(), unused], "lr": 0.03, "weight_decay": 0.01}
        return kind([first, {"params": net[2].parameters()}], lr=0.01)

    return make


@pytest.mark.parametrize("kind", [*KINDS, partial(MOMENTUM, nesterov=True), partial(MOMENTUM, dampening=0.3)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_without_a_flow_it_is_the_wrapped_optimizer(kind, dtype, tolerance):
    theirs, ours = Training(grouped(kind), dtype), Training(lambda net: LGF(grouped(kind)(net), None), dtype)
    ends = [one.run(30, torch.optim.lr_scheduler.StepLR(one.optimizer, 8, 0.5)) for one in (theirs, ours)]
    assert ends[1].dtype == dtype and (ends[0] - ends[1]).abs().max() < tolerance
    assert ours.optimizer.param_groups[0]["params"][2].tolist() == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_auto_needs_a_third_of_the_calls(kind, dtype):
    plain = Training(lambda net: kind(net.parameters(), lr=0.01), dtype)
    flow = Training(lambda net: LGF(kind(net.parameters(), lr=0.01)), dtype)
    plain.run(450), flow.run(150)
    assert flow.loss() < plain.loss()
    assert flow.calls == len(flow.optimizer.history) == 150 < flow.optimizer.epochs


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("flow", [lgf.Auto(), lgf.Scheduled(8, 12, rank=3)])
def test_an_unused_parameter_stays_and_stops_no_forecast(kind, flow):
    training = Training(lambda net: LGF(grouped(kind)(net), flow))
    training.run(20)
    assert training.optimizer.epochs >= 28
    assert training.optimizer.param_groups[0]["params"][2].tolist() == [1, 1]


@pytest.mark.parametrize("flow", [lgf.Auto(), lgf.Scheduled(8, 12, rank=3)])
@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_saved_state_continues_exactly(kind, flow):
    first, second = (Training(lambda net: LGF(grouped(kind)(net), flow)) for _ in range(2))
    first.run(13)
    file = io.BytesIO()
    torch.save([first.net.state_dict(), first.optimizer.state_dict()], file)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    second.optimizer.load_state_dict(state)
    second.net.load_state_dict(weights)
    third = copy.deepcopy(first)
    assert torch.equal(expected := first.run(10), second.run(10)) and torch.equal(expected, third.run(10))


@pytest.mark.parametrize(("dtype", "max_double"), [(torch.float32, 1000), (torch.float64, 10), (torch.float32, 10)])
def test_so_does_one_whose_history_has_another_precision(monkeypatch, dtype, max_double):
    monkeypatch.setattr("lgf_fem.optim.flow.auto.pairs.MAX_DOUBLE_VARIABLES", max_double)
    first, second = (Training(lambda net: LGF(torch.optim.Adam(net.parameters(), 0.01)), dtype) for _ in range(2))
    first.run(13)
    second.net.load_state_dict(first.net.state_dict())
    second.optimizer.load_state_dict(copy.deepcopy(first.optimizer.state_dict()))
    assert torch.equal(first.run(10), second.run(10))


def on_a_bowl(make, steps, scale=1.0, dtype=torch.float64):
    x, curvatures = torch.nn.Parameter(torch.ones(30, dtype=dtype)), torch.linspace(0.1, 3, 30, dtype=dtype)
    optimizer = make([x])

    def closure():
        optimizer.zero_grad()
        (loss := scale * (curvatures @ (x - 2) ** 2)).backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return optimizer, (x.detach() - 2).norm().item()


@pytest.mark.parametrize("scale", [1e-26, 1e20])
def test_single_precision_takes_a_loss_of_any_scale(scale):
    assert on_a_bowl(lambda x: LGF(torch.optim.SGD(x, 0.01 / scale)), 30, scale, torch.float32)[1] < 0.01


def test_under_weight_decay_a_forecast_expects_the_loss_itself():
    last = on_a_bowl(lambda x: LGF(torch.optim.AdamW(x, 0.01, weight_decay=0.1)), 12)[0].forecasts[-1]
    assert last.expected == pytest.approx(last.found, abs=0.3 * abs(last.before - last.found) + 0.02)


def test_a_scheduled_forecast_under_momentum_never_tops_its_steps():
    training = Training(lambda net: LGF(MOMENTUM(net.parameters(), lr=0.02), lgf.Scheduled(15, 60, rank=3)))
    with pytest.warns(lgf.ForecastWarning, match="raised the objective"):
        training.run(100)
    kept = [row.objective for row in training.optimizer.history if row.kind != "rejected"]
    assert max(kept) == kept[0]


@pytest.mark.parametrize(("name", "flow"), [("auto", lgf.Auto()), ("scheduled", lgf.Scheduled(4, 8, rank=2))])
def test_a_state_of_the_first_release_continues_as_it_did_there(name, flow):
    """The file has the parameters and the state after six steps, and where that release was after eight more."""
    saved = torch.load(ROOT / "tests/results/torch-format-2.pt", weights_only=True)[name]
    x = torch.nn.Parameter(saved["x"])
    optimizer = LGF(torch.optim.Adam([x], lr=0.05), flow)
    optimizer.load_state_dict(saved["state"])

    def closure():
        optimizer.zero_grad()
        loss = (x[0] - 1) ** 2 + 3 * (x[1] - x[0] ** 2) ** 2
        loss.backward()
        return loss

    for _ in range(8):
        optimizer.step(closure)
    assert x.tolist() == pytest.approx(saved["later_x"], rel=1e-9)
    assert optimizer.epochs == saved["later_epochs"] > len(optimizer.history) == 14


def test_edited_frozen_and_added_parameters_are_respected():
    training = Training(lambda net: LGF(torch.optim.Adam(net[0].parameters(), lr=0.01)))
    training.run(8)
    training.net[0].weight.data.fill_(0.3)
    training.net[0].weight.requires_grad_(False)
    training.optimizer.add_param_group({"params": training.net[2].parameters()})
    before = training.loss()
    training.run(20)
    assert torch.all(training.net[0].weight == 0.3) and training.loss() < before
    assert training.net[2].weight in training.optimizer.state


def test_a_closure_that_raises_leaves_the_parameters():
    training = Training(lambda net: LGF(torch.optim.SGD(net.parameters(), lr=0.01)))
    before = training.run(5)
    with pytest.raises(ZeroDivisionError):
        training.optimizer.step(lambda: 1 / 0)
    assert torch.equal(before, training.run(0))


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda p: torch.optim.SGD(p, momentum=1.0), "momentum"),
        (lambda p: torch.optim.Adam(p, amsgrad=True), "amsgrad"),
        (lambda p: torch.optim.RMSprop(p), "RMSprop"),
        (lambda p: torch.optim.SGD([torch.ones(2, dtype=torch.float16, requires_grad=True)]), "float16"),
    ],
)
def test_what_it_cannot_model_is_refused_by_name(make, name):
    with pytest.raises(lgf.InputError, match=name):
        LGF(make([torch.ones(2, requires_grad=True)]))


@pytest.mark.parametrize("flow", [lgf.Auto(), lgf.Scheduled(8, 12, rank=3)])
def test_a_closure_that_computes_nothing_is_an_error(flow):
    training = Training(lambda net: LGF(torch.optim.Adam(net.parameters(), lr=0.01), flow))
    before, loss = training.run(3), training.closure()
    with pytest.raises(lgf.InputError, match="no new gradients"):
        training.optimizer.step(lambda: loss)
    with pytest.raises(lgf.InputError, match="an old loss"):
        training.optimizer.step(lambda: [torch.nn.utils.clip_grad_norm_(training.net.parameters(), 1e-3), loss][1])
    assert torch.equal(before, training.run(0))


def test_gradients_from_outside_serve_without_a_flow():
    theirs = Training(lambda net: torch.optim.Adam(net.parameters()))
    ours = Training(lambda net: LGF(torch.optim.Adam(net.parameters()), None))
    for _ in range(5):
        ours.optimizer.step(lambda loss=ours.closure(): loss)  # noqa: B008
    assert (theirs.run(5) - ours.run(0)).abs().max() < 1e-12


@pytest.mark.parametrize("set_to_none", [True, False])
def test_a_gradient_that_never_changes_is_not_stale(set_to_none):
    x = torch.ones(2, requires_grad=True)
    optimizer = LGF(torch.optim.SGD([x], lr=0.1))

    def closure():
        optimizer.zero_grad(set_to_none)
        (loss := x.sum()).backward()
        return loss

    assert [optimizer.step(closure).item() for _ in range(4)][-1] < 1.5


@pytest.mark.parametrize("flow", [lgf.Auto(), lgf.Scheduled(10, 20)])
def test_the_flow_keeps_the_decay_of_adamw(flow):
    """AdamW cannot hold a parameter beyond 1 / weight_decay, however far off the loss has its minimum."""
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = LGF(torch.optim.AdamW([x], lr=0.05, weight_decay=0.5), flow)

    def closure():
        optimizer.zero_grad()
        (loss := (x - torch.tensor([100.0, -50.0])).square().sum()).backward()
        return loss

    losses = [optimizer.step(closure).item() for _ in range(150)]
    assert x.tolist() == pytest.approx([2, -2], abs=0.02) and losses[-1] == pytest.approx(98**2 + 48**2, rel=1e-3)


def test_hooks_run_and_the_rate_follows_the_wrapped_optimizer():
    training, heard = Training(lambda net: LGF(torch.optim.SGD(net.parameters(), lr=0.01), None)), []
    ours, wrapped = training.optimizer, training.optimizer.optimizer
    for name, one in (("ours", ours), ("wrapped", wrapped)):
        one.register_state_dict_pre_hook(lambda _, name=name: heard.append(f"{name} saves"))
        one.register_state_dict_post_hook(lambda _, state, name=name: state | {name: 1})
        one.register_load_state_dict_pre_hook(lambda _, state, name=name: heard.append(state.pop(name)))
        one.register_load_state_dict_post_hook(lambda _, name=name: heard.append(f"{name} loaded"))
    ours.load_state_dict(saved := ours.state_dict())
    assert heard == ["ours saves", "wrapped saves", 1, 1, "wrapped loaded", "ours loaded"] and "ours" in saved
    saved["param_groups"][0]["lr"] = 0.5
    wrapped.load_state_dict(saved)
    assert ours.param_groups[0]["lr"] == 0.5
    ours.param_groups[0]["lr"] = 0.0
    assert torch.equal(training.run(0), training.run(2))


LAYOUTS = {
    "channels last": lambda weight: weight.to(memory_format=torch.channels_last),
    "transposed": lambda weight: weight.transpose(0, 3),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("kernel", ["fused", "foreach"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_wrapped_optimizer_can_take_over_whatever_the_strides(layout, kind, kernel, dtype):
    def end(wraps):
        torch.manual_seed(0)
        weight = LAYOUTS[layout](torch.randn(3, 2, 2, 2, dtype=dtype)).requires_grad_()
        plain = kind([weight], 0.05, **{kernel: True})

        def closure():
            plain.zero_grad()
            (loss := weight.square().sum()).backward()
            return loss

        wrapper = LGF(plain, None) if wraps else plain
        for optimizer in (wrapper, plain, wrapper, plain):
            optimizer.step(closure)
        return weight.detach()

    assert (end(True) - end(False)).abs().max() < 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_only_sums_leave_the_device(kind):
    sizes = []

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__ in ("numpy", "__array__", "cpu", "tolist"):
                sizes.append(args[0].numel())
            return function(*args, **kwargs or {})

    x, scales = torch.zeros(5000, requires_grad=True), torch.logspace(0, 2, 5000)
    other = torch.ones(3, requires_grad=True)
    optimizer = LGF(kind([{"params": [x]}, {"params": [other], "lr": 1e-4}], lr=1e-3))
    with Watch():
        for _ in range(8):
            optimizer.step(lambda: [optimizer.zero_grad(), loss := scales @ (x - 1) ** 2, loss.backward()][1])
    assert len(optimizer.forecasts) > 3 and 0 < max(sizes) < 500


def test_a_model_that_changes_its_precision_goes_on():
    training = Training(lambda net: LGF(torch.optim.SGD(net.parameters(), lr=0.01)), torch.float32)
    training.run(5)
    before, training.inputs = training.loss(), training.inputs.double()
    training.net.double()
    assert training.run(10).dtype == torch.float64 and training.loss() < before


def test_a_loss_in_a_type_that_numpy_lacks():
    x = torch.ones(2, requires_grad=True)
    LGF(torch.optim.SGD([x], lr=0.5)).step(lambda: [loss := x.bfloat16().sum(), loss.backward()][0])
    assert x.tolist() == [0.5, 0.5]


REPLICA = """
import gc, sys, torch
from lgf_fem.torch import LGF
from tests.test_torch import Training

rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", f"file://{sys.argv[2]}", rank=rank, world_size=2)
whole, share = (Training(lambda net: LGF(torch.optim.Adam(net.parameters(), lr=0.01))) for _ in range(2))
share.inputs, share.net = share.inputs[rank::2], torch.nn.parallel.DistributedDataParallel(share.net)
# A model that is not shared may take steps on one rank alone.
whole.run(20 + rank)
share.run(20)
assert all(abs(a.objective / b.objective - 1) < 1e-6 for a, b in zip(whole.optimizer.history, share.optimizer.history))
print(share.run(60).tolist(), [row.kind for row in share.optimizer.history])
# Else the model keeps gloo's threads alive until Python ends, which can abort it.
del whole, share
gc.collect()
torch.distributed.barrier()
torch.distributed.destroy_process_group()
"""


@pytest.mark.slow
def test_replicas_decide_alike_and_as_one_model_on_all_data(tmp_path):
    jobs = [start(sys.executable, "-c", REPLICA, rank, tmp_path / "store", GLOO_SOCKET_IFNAME="lo") for rank in (0, 1)]
    first, second = (finish(job, 90) for job in jobs)
    assert first.returncode == second.returncode == 0, first.stderr + second.stderr
    assert first.stdout == second.stdout and "accepted" in first.stdout and "rejected" in first.stdout
