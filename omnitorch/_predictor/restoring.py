"""Matching the code that a user passes to `load` with what the file says of the fit's."""

from collections.abc import Mapping
from typing import Any

from omnitorch._messages import listed
from omnitorch._predictor.calling import lacks_layer
from omnitorch._predictor.fingerprints import answers_differ, matches
from omnitorch._predictor.framing import named_groups
from omnitorch._predictor.settled import Settled
from omnitorch.hypotheses import Finite, _finite_member

ROLES = ("model", "features", "groups")


def restored_code(
    state: dict[str, Any], settled: Settled | None, supplied: Mapping[str, Any]
) -> dict[str, Any]:
    """An adapter's arguments that may be the user's code. A mismatch is a `LookupError`."""
    parts, named = {}, state.get("named", [])
    for role in ROLES:
        given, stored = supplied.get(role), state[role]
        if role == "groups" and not (given is None or callable(given) or stored is True):
            if list(named_groups(given)) != named:
                raise LookupError(f"its group columns are {listed(named) or 'none'}")
            given = None
        if stored is True and given is None:
            raise LookupError(f"its {role} is code, which is never saved: pass it as {role}=")
        if stored is None and given is not None:
            raise LookupError(f"it was fitted without {role}=, so it cannot use one")
        parts[role] = stored if given is None or isinstance(stored, str) else given
        fitted = None if settled is None else settled.fingerprints
        if fitted and given is not None and not matches(given, fitted[role]):
            raise LookupError(
                f"it was fitted with a different {'base ' * (role == 'model')}{role}: "
                f"the weights of {role}= do not match"
            )
    if isinstance(layer := parts["features"], str) and (why := lacks_layer(parts["model"], layer)):
        raise LookupError(f"it was fitted with a different base model: in model=, {why}")
    if answers_differ(parts["model"], state["output"], state.get("task", "binary"), settled):
        raise LookupError("it was fitted with a different base model: model= gives other outputs")
    finite = _finite_member(supplied.get("hypotheses")) if state["finite"] else Finite()
    if state["finite"] and (finite is None or finite.tests is None):
        raise LookupError("it was fitted with Finite(tests): pass the same hypotheses=")
    return {**parts, "hypotheses": None if state["finite"] is None else finite}
