"""A game's state in a checkpoint of version 1, as the game now takes it."""

from typing import Any

from omnitorch._fit.weak_learners import Status

_SMALL_GAIN = 1e-3  # below which version 1 called a fit finished


def game_from_version_1(state: dict[str, Any], name: str) -> dict[str, Any]:
    """Version 1 had the curves and one hypothesis class, whose name this is."""
    curves, own = state["exponents"][:2].tolist()
    spent = state["epochs"] >= 2 and state["gain"] < _SMALL_GAIN
    learner = {key: state[key] for key in ("encoder", "atoms", "coefficients", "networks")}
    learner |= {
        "status": (Status.SPENT if spent else Status.ACTIVE).value,
        "calls": state["epochs"],
    }
    return {
        "epochs": state["epochs"],
        "learners": {name: learner},
        "thresholds": state["thresholds"],
        "weak": {"curves": curves, name: own},
        "exponents": state["exponents"][2:],
    }
