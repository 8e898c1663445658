kind: auto # track for the fixes in an autopilot's, a robot's or a receiver's log; otherwise local_level
fit_rows: 50000 # a longer file is fitted on its first rows
