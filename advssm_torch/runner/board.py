"""What TensorBoard is told of closed-loop conditions, and of figures."""

from collections import Counter
from collections.abc import Iterable, Mapping
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter

if TYPE_CHECKING:
    from advssm_torch.rl.suite.results import Key
    from advssm_torch.rl.suite.suite import Measurement

# HParams opens with the first few tags in alphabetical order, so the others are named to come after "return/".
_RETURNS = {"mean_return": "return", "ci_low": "return_low", "ci_high": "return_high"}
_SHARES = ("alarms_", "caught_")


class ConditionLog:
    """Logs the outcomes of a plan, each under a tag that names its condition.

    A defense that has one strength in the plan is also logged without it, so that a sweep over it shares a tag.
    """

    def __init__(self, board: SummaryWriter, plan: Iterable["Key"]) -> None:
        self._board = board
        self._strengths = Counter(name for name, _ in {(k.condition.defense, k.condition.strength) for k in plan})

    def add(self, key: "Key", outcome: "Measurement", row: Mapping[str, Any]) -> None:
        """`row` is the outcome's row of summary.csv."""
        named = key.columns()
        spellings = [named]
        if key.condition.strength and self._strengths[key.condition.defense] == 1:
            spellings.append({name: value for name, value in named.items() if name != "strength"})
        scalars = _RETURNS | {column: f"share/{column}" for column in row if column.startswith(_SHARES)}
        for column, name in scalars.items():
            for spelling in spellings if pd.notna(row[column]) else []:
                self._board.add_scalar(_tag(name, spelling), row[column])
        if "learning" in outcome.tables:
            for point in outcome.tables["learning"].dropna(subset="mean_return").itertuples():
                self._board.add_scalar(_tag("learning", named), point.mean_return, point.round)
        if "histograms" in outcome.tables:
            for name, bins in outcome.tables["histograms"].groupby("quantity"):
                values = np.repeat((bins.left + bins.right).to_numpy() / 2, bins["count"])
                self._board.add_histogram(_tag({"size": "perturbation_size"}.get(name, name), named), values)


def _tag(name: str, columns: Mapping[str, Any]) -> str:
    return "/".join([name, *(f"{value:g}" if isinstance(value, float) else str(value) for value in columns.values())])


def log_figure(board: SummaryWriter, path: Path) -> None:
    """TensorBoard gets a PNG or a GIF as it is, without encoding it again, and no other kind of file."""
    if tag := {".png": path.stem, ".gif": f"{path.stem}_gif"}.get(path.suffix):
        content = path.read_bytes()
        width, height = Image.open(BytesIO(content)).size
        image = Summary.Image(height=height, width=width, colorspace=3, encoded_image_string=content)
        assert board.file_writer is not None
        board.file_writer.add_summary(Summary(value=[Summary.Value(tag=tag, image=image)]))
