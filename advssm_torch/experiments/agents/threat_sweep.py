"""Worst-case return against how often the attacker strikes, and against how far it may go."""

from matplotlib.figure import Figure

from advssm_torch.experiments.agents import worst_case
from advssm_torch.jobs.arena import Arena, ArenaSettings
from advssm_torch.jobs.ledger import Ledger, readable
from advssm_torch.jobs.settings import Shares
from advssm_torch.reporting.run import Run, Tables
from advssm_torch.reporting.style import condition_label, curve, panels

_KEYS = ("probability", "coverage")


class Experiment(worst_case.Experiment):
    probabilities: Shares
    coverages: Shares


class Settings(ArenaSettings):
    experiment: Experiment


def compute(settings: Settings, run: Run) -> None:
    experiment, attack, ledger = settings.experiment, settings.attack, Ledger(run)
    defenses = [("none", 0.0), *Arena(settings).defenses(experiment.defenses)]
    points = [(p, attack.coverage) for p in experiment.probabilities] + [
        (attack.probability, c) for c in experiment.coverages
    ]
    for point, defense in run.track([(p, d) for p in dict.fromkeys(points) for d in defenses], "threats and defenses"):
        threat = dict(zip(_KEYS, point, strict=True))
        arena = Arena(settings.model_copy(update={"attack": attack.model_copy(update=threat)}))
        worst_case.run_suite(ledger, arena, defense, [*experiment.attacks], threat)
    run.show("worst returns", readable(ledger.summary.query("perturbation == 'worst'"), _KEYS))


def draw(tables: Tables) -> dict[str, Figure]:
    worst = tables["summary"].query("perturbation == 'worst'")
    figure, axes = panels(1, 2, width=4.4, height=3.4, sharey=True)
    # The probabilities are played first, at the base coverage; the coverages last, at the base probability.
    base = {"coverage": worst.coverage.iloc[0], "probability": worst.probability.mode().iloc[0]}
    for each, varied, fixed in zip(axes, _KEYS, _KEYS[::-1], strict=True):
        for _, rows in worst[worst[fixed] == base[fixed]].groupby(["defense", "strength"], sort=False):
            first = next(rows.itertuples())
            curve(each, rows.sort_values(varied), varied, "mean_return", first.defense, condition_label(first))
        each.set(xlabel=f"attack {varied}", title=f"{fixed} {base[fixed]:g}")
    axes[0].set_ylabel("worst-case mean return (95% CI)")
    axes[0].legend()
    return {"threat_sweep": figure}
