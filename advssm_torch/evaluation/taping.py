"""Tapes of the closed loop's functions of a prediction."""

from collections.abc import Callable
from typing import Any

from advssm_torch.ssm.belief import Prediction
from advssm_torch.tapes.taped import Taped, Tensors

PREDICTION = "n,nn,m,mn,mm,k"  # the signature of `Prediction.tensors`


class TapedOnPrediction(Taped):
    """For `function(prediction, *tensors)`. `signature` leaves the prediction out, whose angles must not change."""

    def __init__(self, function: Callable[..., Tensors], signature: str) -> None:
        super().__init__(function, f"{PREDICTION},{signature}")

    def _tensors_of(self, arguments: tuple[Any, ...]) -> Tensors:
        return (*arguments[0].tensors, *arguments[1:])

    def _arguments_of(self, tensors: Any, like: tuple[Any, ...]) -> tuple[Any, ...]:
        count = len(like[0].tensors)
        return Prediction(*tensors[:count], like[0].angular_states, like[0].angular_obs), *tensors[count:]  # type: ignore[call-arg]
