"""The bundled Adult table. Its credit is in the README.md beside it."""

from pathlib import Path

import pandas as pd

ADULT_FILE = Path(__file__).with_name("adult.csv.gz")


def load_adult() -> tuple[pd.DataFrame, pd.Series]:
    """The Adult census table, by Barry Becker and Ronny Kohavi (CC BY 4.0), for trying things out.

    Returns:
        A frame of 48,842 people and 13 columns of numbers and text, with some gaps; and each
        person's outcome, which is 1 for an income over $50K and else 0.

    Example:
        >>> import omnitorch as ot
        >>> people, y = ot.load_adult()
        >>> people.shape, int(y.sum())
        ((48842, 13), 11687)
    """
    frame = pd.read_csv(ADULT_FILE)
    return frame.drop(columns="y"), frame["y"]
