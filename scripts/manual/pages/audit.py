"""The examples in the audit's reference."""

from manual.cells import markdown, number
from manual.commands import Command, Measured
from manual.pages.data import FLIGHT
from manual.tables import table

_WRITE_NILE = "import sys, statsmodels.datasets.nile as n; n.load().data.astype(int).to_csv(sys.argv[1], index=False)"
NILE_LOG = Command("nile_log", f"python -c '{_WRITE_NILE}' $FOLDER/nile.csv", packages=("statsmodels",))


@table(Command("nile", "advssm experiment=audit data.path=$RUNS/nile_log/nile.csv", after=(NILE_LOG,)))
def nile(run: Measured) -> str:
    first, second = run.rows().nsmallest(2, "p_value").time
    found = f"This is the Nile's annual flow, from statsmodels. The least plausible years are {first} and {second}."
    return run.figure("audit", "The audit of the Nile series") + "\n\n" + found


@table(FLIGHT)
def reach_by_duration(run: Measured) -> str:
    return run.figure("reach", "The reach against the spoof's duration, on a real flight", "audit_reach")


@table(FLIGHT)
def unnoticed_spoof(run: Measured) -> str:
    rows = []
    for detector, label in {"windowed_chi2": "windowed χ²", "cusum": "CUSUM", "mewma": "MEWMA"}.items():
        row = run.row("detection", gate="ellipsoid", detector=detector)
        rows.append([label, f"{number(row.reach_unnoticed)} m", f"{number(row.reach_scaled)} m"])
    return markdown(["detector", "optimised", "merely weakened"], rows)
