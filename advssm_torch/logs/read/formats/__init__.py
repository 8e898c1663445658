"""The logs of autopilots, robots and receivers. Each public module is one format, and is found by being here.

A format has a `NAME`, what to `INSTALL` for it, `recognises(path, head)` for a file's first bytes, and
`read(path, topic)`, which imports its library and returns `Contents`. One with no signature of its own sets
`UNSIGNED = True`, and is asked last.
"""
