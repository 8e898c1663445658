"""What every state-space model shares: how its matrices are stored and checked, and what a filter asks of it."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from advssm_torch._support.checks import TensorLike, as_tensor, check_finite, check_step, common_batch, is_finite
from advssm_torch._support.torch_private import own_buffers
from advssm_torch._support.waits import is_checking
from advssm_torch.ssm.angles import Angles, wrap
from advssm_torch.ssm.belief import Belief, Linearization
from advssm_torch.ssm.buffers import Borrower
from advssm_torch.ssm.covariance import LearnedCovariance, check_covariance
from advssm_torch.ssm.linalg import diagonal, identity, restrict, symmetrize


@dataclass(frozen=True)
class TimeVarying:
    """Marks a model's matrix as one for each step. A time axis is never guessed from a shape.

    Args:
        value: the matrices (..., T, m, n). NaN may pad those that belong to a missing reading, or to the steps after a
            series' last reading.

    Example:
        >>> noise = adv.TimeVarying([[[1.0]], [[100.0]]])  # the second reading is poor
        >>> model = adv.LinearGaussianSSM(
        ...     transition=1, emission=1, process_cov=0, obs_cov=noise, init_mean=0, init_cov=1
        ... )
        >>> adv.KalmanFilter(model)([[2.0], [9.0]]).mean.round(decimals=2).tolist()
        [[1.0], [1.04]]
    """

    value: TensorLike | LearnedCovariance


Matrix = TensorLike | LearnedCovariance | TimeVarying
Time = int | dict[str, Tensor] | None  # a step's number, or else the matrices that hold at it

# Each matrix's axes, as the state's (s), the observation's (o) or the action's (a) size.
_AXES = {
    "transition": "ss",
    "emission": "os",
    "process_cov": "ss",
    "obs_cov": "oo",
    "init_cov": "ss",
    "init_mean": "s",
    "control": "sa",
    "feedthrough": "oa",
}


def is_function(part: object) -> bool:
    return callable(part) and not isinstance(part, LearnedCovariance)


def _unpadded(name: str, matrices: Tensor) -> Tensor:
    kept = torch.where(matrices.isfinite(), matrices, 0.0)
    return restrict(kept, diagonal(matrices).isfinite()) if name.endswith("_cov") else kept


class StateSpaceModel(Borrower):
    """Holds matrices as parameters or buffers under their own names. A number stands for that multiple of I."""

    angular_states: Angles = ()
    angular_obs: Angles = ()
    noise_functions: frozenset[str] = frozenset()  # the covariances that depend on the state and the action
    padded: frozenset[str] = frozenset()  # the TimeVarying matrices with NaN or infinities, which read as 0
    _lead = "init_mean"  # whose dtype is the model's

    def __init__(self, given: dict[str, Matrix | None], obs_dim: int | None = None) -> None:
        super().__init__()
        self.time_varying = frozenset(name for name, value in given.items() if isinstance(value, TimeVarying))
        for name in self.time_varying & {"init_mean", "init_cov"}:
            raise ValueError(f"{name} describes one step and cannot be TimeVarying")
        values = {name: v.value if isinstance(v, TimeVarying) else v for name, v in given.items()}
        for name in (name for name, value in values.items() if value is None):
            if name not in ("control", "feedthrough"):
                raise ValueError(f"{name} is required")
            self.register_buffer(name, None)
        self._names = tuple(name for name, value in values.items() if value is not None)
        self._store({name: value for name, value in values.items() if value is not None})
        self._measure(obs_dim)
        self.padded = frozenset(
            name for name in self.time_varying if not (is_checking() and is_finite(self.given(name)))
        )
        for name in self._names:
            self._check_values(name)

    def _store(self, values: dict[str, TensorLike | LearnedCovariance]) -> None:
        held = {name: x.log_scale if isinstance(x, LearnedCovariance) else x for name, x in values.items()}
        tensors = {name: value for name, value in held.items() if isinstance(value, Tensor)}
        device = next((tensor.device for tensor in tensors.values()), torch.device("cpu"))
        widths = {name: tensor.dtype.itemsize for name, tensor in tensors.items() if tensor.is_floating_point()}
        if widths and "init_mean" not in widths and not hasattr(values["init_mean"], "__array__"):
            self._lead = max(widths, key=widths.__getitem__)
        for name, value in values.items():
            tensor = as_tensor(name, held[name], torch.float64, device)
            if isinstance(value, LearnedCovariance):
                self.add_module(name, value)
            elif isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self.register_buffer(name, tensor)

    def _measure(self, obs_dim: int | None) -> None:
        """Find the sizes, the batch shape and the number of steps, and require all matrices to agree on them."""
        sizes: dict[str, tuple[int, str]] = {"o": (obs_dim, "obs_dim")} if obs_dim else {}
        batches = {}
        for name in self._names:
            shape, axes = tuple(self.given(name).shape), "T" * (name in self.time_varying) + _AXES[name]
            if not shape and name not in self.time_varying:
                continue
            if len(shape) < len(axes) or 0 in shape:
                wanted = ", ".join(axis if axis == "T" else f"d{axis}" for axis in axes)
                raise ValueError(f"{name} has shape {shape}; pass it as (..., {wanted})")
            found = shape[-len(axes) :]
            for axis, size in zip(axes, found, strict=True):
                sizes.setdefault(axis, (size, name))
            expected = tuple(sizes[axis][0] for axis in axes)
            if found != expected:
                source = next(sizes[axis][1] for axis, size in zip(axes, found, strict=True) if sizes[axis][0] != size)
                reason = "being square" if source == name else source
                raise ValueError(f"{name} has shape {shape} but {reason} needs it to end in {expected}")
            batches[name] = shape[: -len(axes)]
        known = {axis: size for axis, (size, _) in sizes.items()}
        self.state_dim = known.get("s", known.get("o", known.get("a", 1)))
        self.obs_dim = known.get("o", self.state_dim)
        self.action_dim = known.get("a", self.state_dim if "control" in self._names else self.obs_dim)
        self.steps = known.get("T")
        self.batch_shape = common_batch(batches)
        for name in self._names:
            if self.given(name).dim() == 0 and len(set(self._shape(name))) > 1:
                raise ValueError(f"{name} is a number but must have shape {self._shape(name)}, which is not square")

    def _shape(self, name: str) -> tuple[int, ...]:
        sizes = {"s": self.state_dim, "o": self.obs_dim, "a": self.action_dim}
        return tuple(sizes[axis] for axis in _AXES[name])

    def given(self, name: str) -> Tensor:
        """The named matrix as it was given: it may be one number, and a covariance is not yet symmetrised."""
        if (buffer := own_buffers(self).get(name)) is not None:
            return buffer
        if name in self.noise_functions:
            raise ValueError(f"{name} depends on the state here, but this needs one that is a matrix")
        value = getattr(self, name)
        return value() if isinstance(value, LearnedCovariance) else value

    def stored(self, name: str) -> Tensor:
        """The same, with zeros for its padding."""
        value = self.given(name)
        return _unpadded(name, value) if name in self.padded else value

    def _check_values(self, name: str) -> None:
        value = self.stored(name)
        if name.endswith("_cov"):
            check_covariance(name, value if value.dim() else value.reshape(1, 1))
        else:
            check_finite(name, value)

    def check_learned(self) -> None:
        """Check again whatever an optimiser may have changed."""
        for name in self._names:
            if (buffer := own_buffers(self).get(name)) is None or buffer.requires_grad:
                self._check_values(name)

    @property
    def dtype(self) -> torch.dtype:
        """That of `init_mean` or, if that was a list, of the widest tensor. Lists themselves keep all their digits."""
        dtype = self.given(self._lead).dtype
        is_outvoted = dtype.itemsize < 4 and self.given("init_mean").dtype != dtype
        return torch.float32 if is_outvoted else dtype

    @property
    def device(self) -> torch.device:
        return self.given("init_mean").device

    def matrix(self, name: str, dtype: torch.dtype) -> Tensor:
        """The named matrix with numbers expanded, including its time axis if it has one."""
        value, shape = self.stored(name).to(dtype), self._shape(name)
        if value.dim() == 0:
            return value.expand(shape) if len(shape) == 1 else value * identity(shape[0], value)
        return symmetrize(value) if name.endswith("_cov") else value

    def series(self, name: str, dtype: torch.dtype) -> Tensor:
        """The named matrix as (..., T, m, n), or as (..., 1, m, n) if it is constant."""
        value = self.matrix(name, dtype)
        return value if name in self.time_varying else value.unsqueeze(-3)

    def step_matrices(self) -> dict[str, Tensor]:
        """Those that a step reads, each as `series` gives it, in float64."""
        return {name: self.series(name, torch.float64) for name in self._names if not name.startswith("init_")}

    def matrix_at(self, name: str, t: Time, dtype: torch.dtype) -> Tensor:
        """The named matrix (..., m, n) at step `t`."""
        if isinstance(t, dict):
            return t[name]
        if name not in self.time_varying:
            return self.matrix(name, dtype)
        if t is None:
            raise ValueError(f"{name} is TimeVarying, so a single step needs t")
        given = self.given(name)
        value = given[..., check_step(t, given.shape[-3]), :, :].to(dtype)
        value = _unpadded(name, value) if name in self.padded else value
        return symmetrize(value) if name.endswith("_cov") else value

    def noise_at(self, name: str, state: Tensor, action: Tensor | None, t: Time = None) -> Tensor:
        """The covariance "process_cov" on leaving `state`, or "obs_cov" on observing it. It broadcasts with `state`."""
        return self.matrix_at(name, t, state.dtype)

    def extra_repr(self) -> str:
        return f"state_dim={self.state_dim}, obs_dim={self.obs_dim}"

    def twin(self, **changes: object) -> Self:
        """The same parameters and buffers under other settings. `copy.copy` refuses a parametrised module."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **changes)
        return twin

    def prior(self, dtype: torch.dtype | None = None) -> Belief:
        """The belief about the state one step before the first observation."""
        dtype = dtype or self.dtype
        belief = Belief(self.matrix("init_mean", dtype).clone(), self.matrix("init_cov", dtype))
        if self.given("init_mean").dtype.itemsize > dtype.itemsize:
            belief.rounding = (self.matrix("init_mean", torch.float64) - belief.mean).detach()
        return belief

    def wrap_state(self, state: Tensor) -> Tensor:
        """The same state (..., ds), with its angles in [−π, π]."""
        return wrap(state, self.angular_states)

    def state_difference(self, state: Tensor, other: Tensor) -> Tensor:
        """`state` less `other`, by the short way round for angles."""
        return wrap(state - other, self.angular_states)

    def obs_difference(self, obs: Tensor, other: Tensor) -> Tensor:
        """`obs` less `other`, by the short way round for angles."""
        return wrap(obs - other, self.angular_obs)

    def unscented(self, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0) -> Self:
        """This model, with the same parameters, linearised by sigma points wherever it is used."""
        return self

    def check_functions(self, state: Tensor, action: Tensor | None) -> None:
        """Raise ValueError if, near this state, a function of the model is random or mixes the rows of a batch."""

    def settings(self) -> tuple[object, ...]:
        """All that shapes a step, beside the matrices and what `call_functions` does."""
        return type(self), self.angular_states, self.angular_obs

    def call_functions(self, state: Tensor, action: Tensor | None) -> list[Tensor]:
        """The value of each of the model's functions, as (..., k), in a step from `state`."""
        return []

    def takes_batches(self, states: Tensor, actions: Tensor | None) -> bool:
        """Whether these steps (T, ..., ·) give the same when they are linearised in one call as one by one."""
        return True

    def check_actions(self, actions: Tensor | None) -> None:
        """Raise ValueError unless the model can take these actions."""

    def linearize_transition(self, belief: Belief, action: Tensor | None, t: Time) -> Linearization:
        """The dynamics into step `t`, near the belief's mean."""
        raise NotImplementedError

    def linearize_emission(self, belief: Belief, action: Tensor | None, t: Time) -> Linearization:
        """The sensor at step `t`, near the belief's mean."""
        raise NotImplementedError
