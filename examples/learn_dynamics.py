"""Learning dynamics through a controller.

An expert steers two masses joined by a spring, with a bounded force on each. Only its first move
from each state is seen. The learner plans by the same quadratic program, and fits the dynamics in
that program until its own first moves agree.

    python -m examples.learn_dynamics
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchvi as tv

STATES, INPUTS, HORIZON, DT = 4, 2, 15, 0.3


class Controller(torch.nn.Module):
    """Plans s[t + 1] = F s[t] + B u[t] with |u| ≤ 1. A plan has a row (u[t], s[t + 1]) a step."""

    def __init__(self, F, B):
        super().__init__()
        self.F, self.B = torch.nn.Parameter(F), torch.nn.Parameter(B)
        weights = torch.tensor([0.3] * INPUTS + [1.0] * STATES).repeat(HORIZON)
        limits = torch.tensor([1.0] * INPUTS + [torch.inf] * STATES).repeat(HORIZON)
        self.program = tv.layers.QPLayer(tv.operators.Diagonal(weights), lb=-limits, ub=limits)

    def forward(self, state):
        this_step = torch.cat([-self.B, torch.eye(STATES)], 1)
        step_before = torch.cat([torch.zeros(STATES, INPUTS), -self.F], 1)
        now, before = torch.eye(HORIZON), torch.ones(HORIZON - 1).diag(-1)
        # A is dense here, and mostly zero. The solver finds that out.
        A = torch.kron(now, this_step) + torch.kron(before, step_before)
        b = torch.kron(now[:1], state @ self.F.T)
        return self.program(0.0, A=A, b=b).unflatten(-1, (HORIZON, INPUTS + STATES))

    def first_move(self, state):
        return self(state)[:, 0, :INPUTS]


def masses(stiffness):
    """F and B for the state (positions, velocities)."""
    spring, eye = stiffness * torch.tensor([[-1.0, 1.0], [1.0, -1.0]]), torch.eye(2)
    rates = torch.cat([torch.cat([0 * eye, eye], 1), torch.cat([spring, 0 * eye], 1)])
    return torch.linalg.matrix_exp(DT * rates), torch.cat([DT**2 / 2 * eye, DT * eye])


def closed_loop(controller, F, B, starts, steps=25):
    """The position of the first of the true masses under a controller, from each start."""
    states = [starts]
    with torch.no_grad():
        for _ in range(steps):
            states.append(states[-1] @ F.T + controller.first_move(states[-1]) @ B.T)
    return torch.stack(states)[..., 0]


def main(steps=120):
    torch.manual_seed(0)
    truth = masses(stiffness=1.5)
    expert, learner = Controller(*truth), Controller(*masses(stiffness=0.0))
    starts = torch.tensor([[2.0, -1.0, 0.0, 0.0], [-1.0, 1.0, 0.0, 0.0], [0.0, 1.0, -1.0, 0.0]])
    before = closed_loop(learner, *truth, starts)
    optimizer, losses = torch.optim.Adam(learner.parameters(), lr=0.01), []
    for _ in range(steps):
        states = 0.5 * torch.randn(32, STATES)
        with torch.no_grad():
            moves = expert.first_move(states)
        loss = (learner.first_move(states) - moves).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    print(f"squared error of the first move {losses[0]:.1e} → {losses[-1]:.1e}")

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(losses)
    left.set(xlabel="gradient step", ylabel="squared error of the first move")
    after, best = (closed_loop(each, *truth, starts) for each in (learner, expert))
    right.plot(before, color="0.7")[0].set_label("before learning")
    right.plot(after, color="C0")[0].set_label("after learning")
    right.plot(best, "k:")[0].set_label("expert")
    right.set(xlabel="time step", ylabel="position of the first mass")
    right.legend()
    picture = Path("outputs/learn_dynamics.png")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=130)
    print(f"wrote {picture}")


if __name__ == "__main__":
    main()
