"""Algorithm 5's mean on Adult with a linear base model: the default, and the printed algorithm.

python -m benchmarks.mixtures [--seeds 3]
"""

import argparse

import pandas as pd

from benchmarks.cases import ADULT, cases_of, figures
from omnitorch import paper

SETTINGS = {"default": {}, "printed, in 200 rounds": {"printed": True, "rows_per_round": 48}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    rows = []
    for seed in range(parser.parse_args().seeds):
        case = next(cases_of("adult", pd.read_csv(ADULT), seed, 60_000, "binary", "linear"))
        preds = {"base model": case.test.logits.sigmoid()}
        for name, settings in SETTINGS.items():
            data = case.fit.x, case.fit.y
            preds[name] = paper.oracle_efficient(case.model, data, **settings)(case.test.x)
        rows += [{"method": name, **figures(own, case.test)} for name, own in preds.items()]
    print(
        pd.DataFrame(rows).groupby("method", sort=False).agg(["mean", "max"]).round(4).to_string()
    )


if __name__ == "__main__":
    main()
