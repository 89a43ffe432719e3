"""The main job in one call."""

from tqdm.auto import tqdm

from omnitorch._fit.game import AnchoredGame
from omnitorch._fit.summary import predictor_of
from omnitorch._predictor import ModelAdapter, Predictor, read_rows
from omnitorch.hypotheses import _as_fitted_hypotheses
from omnitorch.losses import _as_loss_class, _check_losses
from omnitorch.typing import (
    ArrayLike,
    Classes,
    Data,
    Features,
    Groups,
    Hypotheses,
    Ids,
    Losses,
    Model,
    Output,
    Task,
)


def fit(
    model: Model | None,
    data: Data,
    *,
    task: Task = "binary",
    classes: Classes | None = None,
    output: Output = "logits",
    hypotheses: Hypotheses | None = None,
    features: Features | None = None,
    groups: Groups | None = None,
    losses: Losses | None = None,
    weights: ArrayLike | None = None,
    scores: ArrayLike | None = None,
    ids: Ids | None = None,
    seed: int = 0,
    max_epochs: int = 12,
    progress: bool | None = None,
) -> Predictor:
    """Turn a classifier into one predictor for many losses.

    Args:
        model: A module or function from a batch to scores or to an object with ``.logits``, or an
            estimator with ``predict_proba``. Scores are (N,), (N, 1) or (N, 2) if the task is
            binary, and else (N, k). It is never changed. With None, start from ``scores`` or else
            from the base rates.
        data: Rows that the model was not trained on: ``(x, y)``, a Dataset or a DataLoader.
            ``x`` may be a pandas, Polars or Arrow table, whose columns then go by name.
        task: ``"binary"``, with a target of 0 and 1. ``"multiclass"``, with each row's class as a
            number, a name or a one-hot row. ``"multilabel"``, with an (N, k) matrix of 0 and 1,
            or a frame whose columns name the labels.
        classes: The name of each of the model's columns, in their order. By default an estimator's
            ``classes_``, a Hugging Face model's ``id2label``, or what the target shows.
        output: Whether the model and ``scores`` give ``"logits"`` or ``"probs"``.
        hypotheses: The class to compete with: one of `omnitorch.hypotheses`, a function that builds
            a network, or a list of those, which is their union. By default `MLP` and `Trees`.
        features: What the hypotheses see: the name of a submodule of the model, or a callable on
            ``x``. By default ``x`` itself.
        groups: What must come out unbiased: the names of a frame's columns, or a callable from
            ``x`` to (N, K) values in [−1, 1].
        losses: The losses to aim at: a list of them, or a class from `omnitorch.losses`. A binary
            fit by default aims at every proper or bounded-variation loss.
        weights: (N,) row weights. A weight of 2 counts as two rows.
        scores: The outputs of a model that is not at hand, shaped as the model's would be. The
            predictor then needs ``scores=``.
        ids: Who or what each row is about, where rows share a person or a source: a value for each
            row, or the name of a frame's column or of a dict's key, which is then no feature.
        seed: The same seed gives the same predictor.
        max_epochs: The most rounds of corrections. The fit ends sooner when they stop helping.
        progress: Whether to show a bar on stderr. By default, in a terminal or a notebook.

    Returns:
        A `Predictor`. It holds your model itself, and not a copy.

    Raises:
        ValueError: An option is out of range; there are fewer than 20 rows or only one outcome; or
            the rows, the target or the model's output do not suit the task.
        TypeError: ``hypotheses``, ``losses`` or ``seed`` is of the wrong kind.

    Example:
        >>> import torch, omnitorch as ot
        >>> generator = torch.Generator().manual_seed(0)
        >>> x = torch.randn(500, 2, generator=generator)
        >>> y = torch.bernoulli((3 * x[:, 0]).sigmoid(), generator=generator)
        >>> omni = ot.fit(lambda x: x[:, 1], (x, y))  # a model that reads the wrong column
        >>> (omni(torch.tensor([[-2.0, 1.0], [2.0, -1.0]])) > 0.5).tolist()
        [False, True]
    """
    if isinstance(max_epochs, bool) or not isinstance(max_epochs, int) or max_epochs < 0:
        raise ValueError(f"max_epochs must be a whole number, 0 or more, got {max_epochs!r}")
    hypotheses = _as_fitted_hypotheses(hypotheses)
    losses = None if losses is None else _as_loss_class(losses)
    adapter = ModelAdapter(
        model,
        task=task,
        classes=classes,
        output=output,
        features=features,
        groups=groups,
        hypotheses=hypotheses,
        flatten=False,
    )
    _check_losses(losses, task)
    hidden = None if progress is None else not progress
    with tqdm(total=max_epochs, desc="omnitorch", unit="epoch", disable=hidden) as bar:
        rows = read_rows(adapter, data, weights=weights, scores=scores, ids=ids, seed=seed)
        _check_losses(losses, task, rows.outputs)
        game = AnchoredGame(rows, hypotheses, losses=losses, seed=seed)
        while game.epochs < max_epochs and not game.finished:
            game.play_epoch()
            bar.update()
        bar.total = game.epochs
    return predictor_of(game, adapter)
