"""Streams and the paper's algorithms give what they give on the CPU."""

import pytest
import torch

import omnitorch as ot
from omnitorch import hypotheses as hs

from ..lightning.cases import X, Y, base
from .cases import as_on_cpu, signs


@pytest.mark.parametrize(
    "build",
    [
        lambda model: ot.OnlineOmnipredictor(model, groups=signs),
        lambda model: ot.OnlineOmnipredictor(model, hypotheses=hs.Finite(signs)),
        lambda model: ot.paper.OnlineMultiaccuracy(hypotheses=hs.Finite(signs)),
    ],
)
def test_streams(build, device):
    def run(on):
        live = build(base().to(on)).to(on)
        for x, y in zip(X[:60].to(on).split(20), Y[:60].to(on).split(20), strict=True):
            preds = live.sample(x)
            assert preds.device == on
            live.update(x, preds, y)
        return live(X[60:90].to(on))

    as_on_cpu(run, device)


def test_the_papers_algorithms(device):
    def run(on):
        paper, model, x, y = ot.paper, base().to(on), X[:200].to(on), Y[:200].to(on)
        found = [
            paper.boost(model, (x, y), epsilon=0.1)(x),
            paper.online_to_batch(model, (x, y), rounds=10)(x),
            paper.oracle_efficient(model, (x, y), rounds=3, rows_per_round=20)(x),
        ]
        calibrator = paper.ProperCalibrator().to(on)
        calibrator.update(y[:1] / 2, y[:1])
        learners = paper.MultiplicativeWeights(), paper.OnlineGradient(hs.Linear())
        one_sided = paper.MultiplicativeWeights(signed=False)
        for learner in (*learners, paper.Resampled(paper.Signed(one_sided), 5)):
            learner.update(x.tanh(), y - 0.5)
            found.append(learner(x.tanh()).float().to(on))
        found.append(hs.Stumps().minimize(x, y - 0.5)(x).float())
        found.append(
            x.new_full((200,), float(paper.rademacher_complexity(hs.Stumps(), x, draws=2)))
        )
        return torch.stack(found)

    as_on_cpu(run, device, 0.02)
