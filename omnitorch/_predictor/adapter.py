"""From a user's batch to what the learners see: logits, features and groups for each row."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from omnitorch._core import CPU, can_hold, checks, tracing
from omnitorch._data import TargetReader, View, as_inputs, by_class, parts_of
from omnitorch._frames import EncodedFrame, Frame, RowOrder
from omnitorch._messages import listed
from omnitorch._predictor import calling
from omnitorch._predictor.estimators import outcome_last
from omnitorch._predictor.fingerprints import fingerprint
from omnitorch._predictor.frames import FrameReader
from omnitorch._predictor.framing import Wanted, learn_reader, refuse_named_groups
from omnitorch._predictor.keys import (
    as_in_fit,
    check_defaults,
    frame_names,
    keys_of,
    lacking,
    missing_keys,
)
from omnitorch._predictor.logits import (
    as_logits,
    check_first_logits,
    check_later_logits,
    check_sums,
    read_scores,
    unit_share,
)
from omnitorch._predictor.matrices import as_features, as_groups, check_width
from omnitorch._predictor.restoring import ROLES
from omnitorch._predictor.settled import Settled
from omnitorch._predictor.user_code import UserCode


class ModelAdapter(UserCode, tag="viewer"):
    """Runs the user's code without changing it.

    The model runs in evaluation mode and gets its modes back. A learner calls `settle` after its
    first rows, and from then on batches must be shaped like those. With ``flatten``, a frame's gaps
    and categories are turned into plain features, for a learner that can take neither.
    """

    @property
    def columns(self) -> int | None:
        """The width that ``x`` must have, if the first rows fixed one."""
        return None if self.settled is None else self.settled.columns

    @property
    def has_base(self) -> bool:
        """Whether the logits come from a base model, or from scores that stand in for one."""
        return self.model is not None or (self.settled is not None and self.settled.scored)

    @property
    def wanted(self) -> Wanted:
        """What these arguments ask of a frame."""
        code = {role: getattr(self, role) for role in ROLES}
        code = {role: own for role, own in code.items() if not isinstance(own, str | None)}
        if self.features is None and self.finite is not None and self.finite.tests is not None:
            code["tests"] = self.finite._read
        alone = self.finite is not None and self.test_columns is None
        featured = self.features is None and not ("tests" in code and alone)
        return Wanted(code, featured, self._named_groups, self._flatten or alone)

    def target_reader(self, *, learns: bool = False) -> TargetReader:
        """One that ``learns`` takes names whose columns are not yet known, as a fit must."""
        inputs = 1 if self.settled is None else self.settled.inputs
        return TargetReader(self.task, self.classes, learns, inputs)

    def settle(self, view: View, x: Any, *, scored: bool, frames: FrameReader | None) -> None:
        """Remember the model's weights, and the shape of these rows and of their inputs ``x``."""
        if self.output == "logits" and self.task != "multiclass":
            check_first_logits(view.logits)
        table = self.features is None and isinstance(x, Tensor) and x.ndim == 2
        columns = x.shape[1] if table else None
        self.settled = Settled(
            features=view.features.shape[1],
            groups=view.groups.shape[1],
            columns=columns if frames is None else frames.width,
            scored=scored,
            fingerprints={role: fingerprint(getattr(self, role)) for role in ROLES},
            keys=keys_of(x),
            unit_share=unit_share(view.logits),
            frames=frame_names(x) or None,
            double=view.features.dtype == torch.float64,
            inputs=len(x) if isinstance(x, tuple) and not isinstance(x[0], str) else 1,
        )
        self.frames, self._named_groups = frames, dict.fromkeys(self._named_groups)

    def column_names(self) -> tuple[list[str], list[str]]:
        """The user's name for each column of a view's features, and of its codes."""
        assert self.settled is not None
        tests = [f"tests[{i}]" for i in range(self.test_columns or 0)]
        if self.frames is not None and self.frames.featured:
            numbers, categories = self.frames.column_names()
            return [*tests, *numbers], categories
        own = self.features is None and (self.finite is None or tests) and not self.settled.keys
        places = range(self.settled.features - len(tests))
        return [*tests, *(f"{'x' if own else 'features'}[{i}]" for i in places)], []

    def inputs_of(self, x: Any, scores: Any) -> tuple[Any, Any]:
        """The inputs and scores in a batch, which may be a dict as in the fit, target and all."""
        if isinstance(x, Tensor):
            return x, scores
        x = x if self.frames is None else self.frames.as_frame(x)
        keys = None if self.settled is None else self.settled.keys
        if keys is not None and isinstance(x, Mapping):
            others = parts_of({k: v for k, v in x.items() if k not in keys}, labelled=False)
            scores = others.get("scores") if scores is None else scores
            spare = others["x"] if isinstance(others["x"], Mapping) else {}
            x = {k: v for k, v in x.items() if k in keys or k in spare} if keys else others["x"]
        order = RowOrder(x, "x")
        return order.leader, order.align(scores, "scores")

    def forward(self, x: Any, scores: Any = None, frames: FrameReader | None = None) -> View:
        """``frames`` reads ``x`` in the place of the adapter's own reader."""
        x, settled = as_inputs(x), self.settled
        if settled is not None and settled.keys == [] and isinstance(x, Mapping) and "x" in x:
            x = x["x"]
        frames = self.frames if frames is None else frames
        if frames is None and settled is None and isinstance(x, Frame | EncodedFrame):
            frames, (x,) = learn_reader(self.wanted, [x], tell=lambda _: None)
        missing, given = missing_keys(x, settled), x
        if frames is not None:
            x = frames.read(x)
        elif self._named_groups:
            refuse_named_groups(self._named_groups, x)
        elif not isinstance(x, Tensor):
            x = as_in_fit(x, *((settled.keys, settled.frames) if settled else (None, None)))
        if missing and settled is not None and scores is None:
            check_defaults(self.model, given, settled.keys or [], missing)
        try:
            return self._view(x, scores, frames if isinstance(x, EncodedFrame) else None)
        except Exception as error:
            if missing:
                raise ValueError(lacking(missing, given)) from error
            if frames is not None and isinstance(x, EncodedFrame):
                frames.explain(x, error)
            raise

    def _view(self, x: Any, scores: Any, frames: FrameReader | None) -> View:
        def inputs(role: str) -> Any:
            return x if frames is None else frames.hand(x, role)

        self._check_inputs(x, scores)
        logits, features = self._run_model(inputs, scores, gaps=frames is not None)
        codes, matrix = None, None
        if callable(self.features):
            features = self._runners["features"](self.features, inputs("features"))
        elif frames is not None and frames.featured:
            matrix, codes = frames.features(x)
            features = inputs("tests") if self.finite and self.finite.tests else matrix
        elif self.features is None:
            features = inputs("tests")
        matrix = self._read(features, matrix, logits)
        groups = matrix.new_zeros((matrix.shape[0], 0), dtype=torch.float32)
        if self.groups is not None:
            groups = as_groups(self._runners["groups"](self.groups, inputs("groups")))
        elif frames is not None:
            groups = x.groups
        if logits is None:
            outputs = () if self.task == "binary" else (len(self.classes or ()),)
            logits = matrix.new_zeros((matrix.shape[0], *outputs), dtype=torch.float32)
        codes = groups[:, :0].long() if codes is None else codes
        # Float64 features may have large offsets, so they stay where they are not rounded.
        rounds = self.settled is not None and not self.settled.double
        device = logits.device if rounds or can_hold(logits.device, [matrix]) else CPU
        view = View(logits, matrix, groups, codes).to(device)
        if not tracing():
            source = "the model's output" if scores is None else "scores"
            checks.same_length(**{source: logits, "features": matrix, "groups": groups})
            if self.settled is not None:
                check_width("features", matrix.shape[1], self.settled.features)
                check_width("groups", groups.shape[1], self.settled.groups)
        return view

    def _check_inputs(self, x: Any, scores: Any) -> None:
        if x is None and scores is None:
            raise ValueError("x is None and there are no scores: there is nothing to predict from")
        if isinstance(x, DataLoader):
            raise ValueError("x must be one batch, not a DataLoader: loop over its batches")
        if self.settled is None:
            return
        if scores is None and self.model is None and self.settled.scored:
            raise ValueError("this predictor was fitted on scores: pass the new rows' as scores=")
        if scores is not None and self.model is None and not self.settled.scored:
            raise ValueError("this predictor was fitted without scores, so it cannot use scores=")
        columns = self.settled.columns
        if columns is not None and not isinstance(x, EncodedFrame) and not tracing():
            if not isinstance(x, Tensor) or (x.ndim != 2 and (x.ndim, columns) != (1, 1)):
                found = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
                raise ValueError(f"x must have shape (N, {columns} features), got {found}")
            check_width("features", x.shape[1] if x.ndim == 2 else 1, columns)

    def _run_model(
        self, inputs: Callable[[str], Any], scores: Any, *, gaps: bool
    ) -> tuple[Tensor | None, Tensor | None]:
        output, embedding = scores, None
        if isinstance(self.features, str):
            x = inputs("model")
            own, embedding = self._runners["model"](self.model, x, self._call_with_embedding)
            output = own if scores is None else scores
        elif scores is None and self.model is not None:
            x = inputs("model")
            if self.features is None and isinstance(x, Tensor) and not (gaps or tracing()):
                checks.as_tensor(x, "x")  # so that a NaN is blamed on the input, not on the model
            output = self._runners["model"](self.model, x)
        elif scores is None:
            return None, None
        return self._logits(output, given=scores is not None), embedding

    def _call_with_embedding(self, model: nn.Module, x: Any) -> tuple[Any, Tensor]:
        return calling.call_with_embedding(model, self.features, x)

    def _logits(self, output: Any, *, given: bool) -> Tensor:
        name, eager = "scores" if given else "the model's output", not tracing()
        if eager and self.task != "binary":
            output = by_class(output, self.classes, name)
        scores = read_scores(output, self.output, name, check=eager, task=self.task)
        if eager:
            scores = scores if given else outcome_last(scores, self.model, self.task)
            self._check_scores(scores, name, given=given)
        return as_logits(scores, self.output, self.tails, self.task, eager=eager)

    def _check_scores(self, scores: Tensor, name: str, *, given: bool) -> None:
        if self.classes is not None and scores.shape[1] != len(self.classes):
            raise ValueError(
                f"{name} has {scores.shape[1]} columns, but the {len(self.classes)} classes are "
                f"{listed(self.classes)}"
            )
        if self.task == "multilabel":
            scores = scores.flatten()
        check_sums(scores, self.output, fitted=self.settled is not None)
        if given and self.output == "logits" and self.settled is not None:
            check_later_logits(scores, self.settled.unit_share)

    def _read(self, features: Any, matrix: Tensor | None, logits: Tensor | None) -> Tensor:
        """What the hypotheses read. ``matrix`` is a frame's numbers, if those are the features."""
        if features is None and logits is not None:
            return logits.new_zeros(logits.shape[0], 0)
        if self.finite is not None and self.test_columns is None:
            return self.finite._read(features)
        if matrix is None:
            name = "x" if self.features is None else "features"
            double = None if self.settled is None else self.settled.double
            matrix = as_features(features, name, double=double)
        if self.finite is None:
            return matrix
        tests = self.finite._read(features)
        if self.settled is None:
            self.test_columns = tests.shape[1]
        return torch.cat([tests.to(matrix), matrix], dim=1)
