"""One series, one attacked observation, and what the smoother makes of it."""

import pandas as pd
from matplotlib.figure import Figure

from advssm_torch import RTSSmoother, StateAttack, leave_one_out
from advssm_torch._support.files import Tables
from advssm_torch._support.options import Share
from advssm_torch._support.statistics import mean_interval
from advssm_torch._support.style import color, look, panels
from advssm_torch.experiments.paper.common.geometry import draw_geometry, geometry
from advssm_torch.experiments.paper.common.systems import PlanarSettings, host
from advssm_torch.runner.run import Run
from advssm_torch.runner.settings import Named
from advssm_torch.ssm.linalg import diagonal


class Experiment(Named):
    t: int
    coverage: Share


class Settings(PlanarSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    """The figure shows the first series. The mean shift at each step is over all of them."""
    model, states, obs, actions = settings.system.simulate(settings)
    t, attack = settings.experiment.t, StateAttack(model, coverage=settings.experiment.coverage)
    poisoned = obs.clone()
    poisoned[:, t] = attack(obs, actions, t=t).observation
    clean, attacked = RTSSmoother(model)(obs, actions), RTSSmoother(model)(poisoned, actions)

    shifts = host((attacked.mean - clean.mean).norm(dim=-1))
    table = pd.DataFrame([{"step": i, **mean_interval(shift).columns("shift")} for i, shift in enumerate(shifts.T)])
    shown = {"truth": states, "clean": clean.mean, "attack": attacked.mean, "std": diagonal(clean.cov).sqrt()}
    for name, values in shown.items():
        table[[f"{name}_1", f"{name}_2"]] = host(values[0])
    run.save("summary", table.assign(attacked=table.step == t % len(table)))
    influence = leave_one_out(model, obs[0], actions[0]).influence[t]
    run.save("geometry", geometry(attack(obs[0], actions[0], t=t), obs[0, t], influence))
    run.log_curves(table, ["shift"])
    run.show("mean shift of the smoothed state", table[["step", "shift", "shift_low", "shift_high"]])


def draw(tables: Tables) -> dict[str, Figure]:
    table = tables["summary"]
    hit = table[table.attacked].iloc[0]
    figure, axes = panels(2, 2, width=4.2)
    for each, index, name in ((axes[0], 1, "s₁"), (axes[2], 2, "s₂")):
        for method in ("clean", "attack"):
            mean, band = table[f"{method}_{index}"], 1.96 * table[f"std_{index}"]
            each.fill_between(table.step, mean - band, mean + band, color=color(method), alpha=0.15, linewidth=0)
        each.axvline(hit.step, color=color("attack"), linestyle=":")
        each.set(xlabel="step (from 0)", ylabel=f"{name}, smoothed, with 95% band")
    for method, line in (("truth", ":"), ("clean", "-"), ("attack", "--")):
        first, second = table[f"{method}_1"], table[f"{method}_2"]
        for each, x, y in ((axes[0], table.step, first), (axes[2], table.step, second), (axes[3], first, second)):
            each.plot(x, y, linestyle=line, label=method, **look(method))
    arrow = {"arrowstyle": "->", "color": color("attack"), "linewidth": 1.5}
    axes[3].annotate("", (hit.attack_1, hit.attack_2), (hit.clean_1, hit.clean_2), arrowprops=arrow)
    axes[3].set(xlabel="s₁", ylabel="s₂")
    draw_geometry(axes[1], tables["geometry"])
    axes[0].legend()
    axes[1].legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.5)
    return {"state_attack": figure}
