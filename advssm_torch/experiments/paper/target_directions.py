"""The directions in which the target-function attack pushes, and default PGD beside Algorithm 2 as printed."""

import numpy as np
import pandas as pd
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from advssm_torch import PGD, TargetAttack
from advssm_torch._support.files import Tables
from advssm_torch._support.options import Share
from advssm_torch._support.statistics import mean_interval
from advssm_torch._support.style import color, panels
from advssm_torch.experiments.paper.common.alarm import AlarmSettings
from advssm_torch.experiments.paper.common.systems import host
from advssm_torch.rl.attackers.solver_options import PGDOptions
from advssm_torch.runner.run import Run
from advssm_torch.runner.settings import Named
from advssm_torch.ssm.linalg import unit

_AXES = ["u1", "u2", "u3"]
_DIRECTIONS_AT_ONCE = 500
_CONCENTRATION = 150  # of the von Mises–Fisher kernel, which is then about 5° wide


class Experiment(Named):
    coverage: Share
    attacker: PGDOptions
    printed: PGDOptions


class Settings(AlarmSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    settings.check_solvers(attacker=settings.experiment.attacker, printed=settings.experiment.printed)
    model, _, obs, actions = settings.system.simulate(settings)
    g, experiment = settings.alarm, settings.experiment
    default, printed = (
        TargetAttack(
            model,
            g,
            target=g.target,
            coverage=experiment.coverage,
            samples=g.samples,
            solver=PGD(**dict(solver), generator=settings.generator()),
            generator=settings.generator(),
        )(obs, actions, t=-1)
        for solver in (experiment.attacker, experiment.printed)
    )
    directions = pd.DataFrame(host(unit(default.observation - default.region.center)), columns=_AXES)
    measures = {f"|{axis}|": directions[axis].abs() for axis in _AXES} | {
        "E[g], clean": host(default.clean_value),
        "E[g], default PGD": host(default.value),
        "E[g], as printed": host(printed.value),
        "E[g], default − as printed": host(default.value - printed.value),
    }
    table = pd.DataFrame(
        {"measure": name, **mean_interval(values).columns("mean")} for name, values in measures.items()
    )
    run.save("summary", table)
    run.save("directions", directions)
    run.log_curves(table, ["mean"], ["measure"])
    run.show("unit direction u of the attack, and its effect", table)


def draw(tables: Tables) -> dict[str, Figure]:
    """u₁ is the pole of the map, so directions in which the first dimension plays no part lie on its equator."""
    directions = tables["directions"][_AXES].to_numpy()
    longitude, latitude = np.meshgrid(np.radians(np.linspace(-180, 180, 181)), np.radians(np.linspace(-90, 90, 91)))
    grid = np.stack([np.sin(latitude), np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude)], -1)
    parts = np.array_split(directions, 1 + len(directions) // _DIRECTIONS_AT_ONCE)
    total = sum(np.exp(_CONCENTRATION * (grid @ part.T - 1)).sum(-1) for part in parts)
    density = total / len(directions) * _CONCENTRATION / (2 * np.pi)
    figure, axes = panels(1, 2, width=4.6, height=3.2, width_ratios=(1.5, 1))
    mesh = axes[0].pcolormesh(
        np.degrees(longitude), np.degrees(latitude), density, cmap="cividis", norm=PowerNorm(0.5), rasterized=True
    )
    figure.colorbar(mesh, label="density per steradian")
    axes[0].set(xlabel="angle from u₂ towards u₃ (degrees)", ylabel="elevation towards u₁ (degrees)")
    axes[0].grid(visible=False)
    for values, name, line in zip(directions.T, ("u₁", "u₂", "u₃"), ("-", "--", ":"), strict=True):
        axes[1].stairs(
            *np.histogram(values, 40, (-1, 1), density=True),
            color=color("attack"),
            linestyle=line,
            linewidth=1.4,
            label=name,
        )
    axes[1].set(xlabel="entry of the unit direction", ylabel="density")
    axes[1].legend()
    return {"target_directions": figure}
