import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from omnitorch._game.dowal import DOWAL
from omnitorch._game.frank_wolfe import FrankWolfe
from omnitorch._game.simplex import minimize_on_l1_ball
from omnitorch.hypotheses import Finite

seeds = st.integers(0, 2**31)


def on_l1_ball(objective, size):
    """SciPy's minimum, over the positive and negative parts of the coefficients."""
    return minimize(
        lambda parts: objective(parts[:size] - parts[size:]),
        np.zeros(2 * size),
        method="SLSQP",
        bounds=[(0, 1)] * (2 * size),
        constraints={"type": "ineq", "fun": lambda parts: 1 - parts.sum()},
        options={"ftol": 1e-12, "maxiter": 500},
    ).fun


def problem(seed):
    generator = torch.Generator().manual_seed(seed)
    tests = 2 * torch.rand(30, 5, generator=generator) - 1
    oracle = Finite()._oracle(tests, generator=generator)
    return tests, oracle, generator


@pytest.mark.parametrize(
    ("steps", "calls", "slack"), [("fixed", 400, 2e-3), ("corrective", 20, 1e-5)]
)
@pytest.mark.parametrize("scale", [0.2, 3.0])
@pytest.mark.parametrize("seed", range(3))
def test_frank_wolfe_reaches_an_independent_solvers_optimum(seed, scale, steps, calls, slack):
    tests, oracle, generator = problem(seed)
    labels = scale * torch.randn(1, 30, generator=generator)

    def objective(c):
        # The paper's regulariser, less its tangent at 0.
        entropy = (c + 2) * np.log(c + 2) - 2 * np.log(2) - (np.log(2) + 1) * c
        return np.mean(entropy - labels[0].double().numpy() * c)

    solver = FrankWolfe(torch.full((1, 30), 1 / 30))
    gap = solver.solve(labels, oracle, tolerance=1e-6, max_calls=calls, steps=steps)
    explicit = solver.coefficients[0].float() @ torch.cat([atom(tests) for atom in solver.atoms])
    excess = objective(explicit.double().numpy()) - on_l1_ball(
        lambda a: objective(tests.double().numpy() @ a), 5
    )
    assert -1e-6 <= excess <= min(slack, gap + 1e-6)
    assert solver.coefficients.abs().sum() <= 1 + 1e-9
    assert len(solver.atoms) <= 5


@given(seeds, st.integers(1, 6), st.integers(1, 6), st.sampled_from([0.1, 10.0]))
def test_the_quadratic_step_is_exact_even_when_atoms_repeat(seed, size, rank, scale):
    source = np.random.default_rng(seed)
    root, slope = source.normal(size=(size, rank)), scale * source.normal(size=size)
    start = source.dirichlet(np.ones(size + 1))[:-1] * source.choice([-1, 1], size)

    def objective(point):
        return slope @ (point - start) + np.square((point - start) @ root).sum() / 2

    found = minimize_on_l1_ball(root @ root.T, slope, start)
    assert np.abs(found).sum() <= 1 + 1e-9
    assert objective(found) <= on_l1_ball(objective, size) + 1e-5


@pytest.mark.parametrize("proximal", [False, True])
def test_the_dowal_does_nearly_as_well_as_the_best_function(proximal):
    tests, oracle, generator = problem(0)
    dowal, rounds = DOWAL(FrankWolfe(torch.full((1, 30), 1 / 30)), proximal=proximal), 100
    residuals = 0.6 * tests[:, 2] + 0.4 * (2 * torch.rand(rounds, 1, 30, generator=generator) - 1)
    earned = 0
    for residual in residuals:
        earned += (dowal.solver.values * residual).mean()
        dowal.observe(residual, rounds**-0.5)
        dowal.solver.solve(dowal.labels, oracle, tolerance=1e-4, max_calls=5, steps="corrective")
    best = (residuals.sum(0) @ tests / 30).abs().max()
    assert best > 15
    assert best - earned <= 0.2 * rounds**0.5
