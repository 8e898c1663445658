"""What every state-space model shares: how its matrices are stored and checked, and what a filter asks of it."""

from dataclasses import dataclass
from functools import reduce
from typing import Self

import torch
from torch import Tensor, nn

from advssm_torch._support.checks import TensorLike, as_tensor, check_finite, check_step, common_batch
from advssm_torch.ssm.angles import Angles, wrap
from advssm_torch.ssm.belief import Belief, Linearization
from advssm_torch.ssm.covariance import LearnedCovariance, check_covariance
from advssm_torch.ssm.linalg import identity, symmetrize


@dataclass(frozen=True)
class TimeVarying:
    """Marks `value` as (..., T, m, n), one matrix a step. A time axis is never guessed from a shape."""

    value: TensorLike | LearnedCovariance


Matrix = TensorLike | LearnedCovariance | TimeVarying
Time = int | Tensor | None  # one step, or k steps as (k, 1, …, 1) for beliefs whose first axis runs over them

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


class StateSpaceModel(nn.Module):
    """Holds matrices as parameters or buffers under their own names. A number stands for that multiple of I."""

    angular_states: Angles = ()
    angular_obs: Angles = ()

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
        for name in self._names:
            self._check_values(name)

    def _store(self, values: dict[str, TensorLike | LearnedCovariance]) -> None:
        held = (value.log_scale if isinstance(value, LearnedCovariance) else value for value in values.values())
        tensors = [value for value in held if isinstance(value, Tensor)]
        dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
        dtype = reduce(torch.promote_types, dtypes) if dtypes else torch.float64
        device = tensors[0].device if tensors else torch.device("cpu")
        for name, value in values.items():
            if isinstance(value, LearnedCovariance):
                as_tensor(name, value.log_scale, dtype, device)
                self.add_module(name, value)
            elif isinstance(tensor := as_tensor(name, value, dtype, device), nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self.register_buffer(name, tensor)

    def _measure(self, obs_dim: int | None) -> None:
        """Find the sizes, the batch shape and the number of steps, and require all matrices to agree on them."""
        sizes: dict[str, tuple[int, str]] = {"o": (obs_dim, "obs_dim")} if obs_dim else {}
        batches = {}
        for name in self._names:
            shape, axes = tuple(self.stored(name).shape), "T" * (name in self.time_varying) + _AXES[name]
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
            if self.stored(name).dim() == 0 and len(set(self._shape(name))) > 1:
                raise ValueError(f"{name} is a number but must have shape {self._shape(name)}, which is not square")

    def _shape(self, name: str) -> tuple[int, ...]:
        sizes = {"s": self.state_dim, "o": self.obs_dim, "a": self.action_dim}
        return tuple(sizes[axis] for axis in _AXES[name])

    def stored(self, name: str) -> Tensor:
        """The named matrix as it was given: it may be one number, and a covariance is not yet symmetrised."""
        if (buffer := self._buffers.get(name)) is not None:  # many times faster than a module's attributes
            return buffer
        value = getattr(self, name)
        return value() if isinstance(value, LearnedCovariance) else value

    def _check_values(self, name: str) -> None:
        value = self.stored(name)
        if name.endswith("_cov"):
            check_covariance(name, value if value.dim() else value.reshape(1, 1))
        else:
            check_finite(name, value)

    def check_learned(self) -> None:
        """Check again whatever an optimiser may have changed."""
        for name in self._names:
            if name not in self._buffers or self.stored(name).requires_grad:
                self._check_values(name)

    @property
    def dtype(self) -> torch.dtype:
        return self.stored("init_mean").dtype

    @property
    def device(self) -> torch.device:
        return self.stored("init_mean").device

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

    def matrix_at(self, name: str, t: Time, dtype: torch.dtype) -> Tensor:
        """The named matrix (..., m, n) at step `t`."""
        if name not in self.time_varying:
            return self.matrix(name, dtype)
        if t is None:
            raise ValueError(f"{name} is TimeVarying, so a single step needs t")
        stored = self.stored(name)
        if isinstance(t, Tensor) and t.dim():
            value = stored.movedim(-3, 0)[t.flatten()].to(dtype)
            value = value.unflatten(0, t.shape[: t.dim() + 3 - value.dim()])
        else:
            value = stored[..., check_step(t, stored.shape[-3]), :, :].to(dtype)
        return symmetrize(value) if name.endswith("_cov") else value

    def prior(self, dtype: torch.dtype | None = None) -> Belief:
        """The belief about the state one step before the first observation."""
        dtype = dtype or self.dtype
        return Belief(self.matrix("init_mean", dtype).clone(), self.matrix("init_cov", dtype))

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

    def takes_batches(self, state: Tensor, action: Tensor | None) -> bool:
        """Whether many steps can be linearised in one call. Functions with their own Jacobians may not allow it."""
        return True

    def check_actions(self, actions: Tensor | None) -> None:
        """Raise ValueError unless the model can take these actions."""

    def linearize_transition(self, belief: Belief, action: Tensor | None, t: Time) -> Linearization:
        """The dynamics into step `t`, near the belief's mean."""
        raise NotImplementedError

    def linearize_emission(self, belief: Belief, action: Tensor | None, t: Time) -> Linearization:
        """The sensor at step `t`, near the belief's mean."""
        raise NotImplementedError
