"""Records what a torch function does to one row of a batch, and replays that on all rows without torch.

A step of the closed loop is hundreds of calls on small tensors, and costs what the calls cost. `recorder.py` watches
them once, backward passes included. `operations.py` says what each does to single numbers, which gives the lines of
`lines.py`. `tape.py` lays those out as instructions for the one kernel in `player.py`, so nothing is compiled
for a new function. `playback.py` calls it on tensors, and `taped.py` decides when. `confinement.py` keeps users'
code off tapes.
"""
