"""The audit of a real flight."""

from manual.cells import markdown, number
from manual.commands import Command, Measured
from manual.tables import table

FLIGHT = Command("flight", "advssm experiment=audit data.path=$LOGS/px4_flight.ulg")
GATES = {"ellipsoid": "an ellipsoid that holds 95% of honest fixes", "box": "5σ on each axis, as in PX4"}


@table(FLIGHT)
def flight_autopilot(run: Measured) -> str:
    positions = run.rows("autopilot")
    rejected, limit = positions.time[positions.rejected], positions.filter(like="limit").median(axis=None)
    found = (
        f"This autopilot rejected {len(rejected)} of its {len(positions)} logged positions, from {rejected.min():.1f} "
        f"to {rejected.max():.1f} s after boot. A position could typically be {limit:.1f} m off and still pass."
    )
    figure = run.figure("autopilot", "The autopilot's innovations, its gate, and the alarms", "audit_autopilot")
    return f"{found}\n\n{figure}"


@table(FLIGHT)
def flight_reach(run: Measured) -> str:
    rows = []
    for gate, label in GATES.items():
        reach, unnoticed = run.rows("reach", gate=gate), run.row("detection", gate=gate, detector="any")
        cells = [(reach.iloc[0], "reach", 2), (reach.iloc[-1], "reach", 0), (unnoticed, "reach_unnoticed", 0)]
        spans = [[number(row[name + end], digits) for end in ("", "_least", "_most")] for row, name, digits in cells]
        rows.append([label, *("{} m [{}, {}]".format(*span) for span in spans)])
    figure = run.figure("track", "The track and the spoofed estimates", "audit_track")
    return markdown(["gate", "in one step", "in 10 s", "in 10 s, with no alarm"], rows) + "\n\n" + figure
