"""Records what a torch function does to one row of a batch, and replays that on all rows without torch.

A step of a filter is hundreds of calls on small tensors, and costs what the calls cost. `recorder.py` watches them
once, backward passes included. `operations.py` says what each does to single numbers, which gives `lines.py` its lines.
`tape.py` lays those out as instructions for the one kernel in `player.py`, so nothing is compiled for a new function.

`taped.py` and `playback.py` play a tape once a call, in place of one of our own functions; `confinement.py` keeps
users' code off those. `looped.py` plays one over a whole series, users' code too, and its caller checks it.
"""
