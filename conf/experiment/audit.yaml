# @package _global_
defaults:
  - /model: local_level
  - _self_

episodes: 200 # the length of the simulated example
experiment:
  name: audit
  coverage: 0.95
  top: 5 # how many steps to print
  box: 5 # the second gate: this many standard deviations on each axis, as in PX4
  spoof_seconds: null # by default 10, or 100 steps if the log is too slow or short, or its time unit is unknown
  spoof_from: null # the time at which the written spoof starts; by default it ends with the log
  spoof_column: null # whose estimate is dragged; by default the first, or a track's position
  spoofs: 9 # how many starts are tried, spread over the log; 0 for none
  false_alarm_every: null # readings, for each detector; by default once in the honest stretch

data:
  path: null # a CSV or similar table, Parquet or xlsx; without one, a simulated example
  time: null # the time column; by default it is found, and with false rows are numbered from 0
  columns: null # the observed columns; by default all with numbers but the time and the actions
  actions: null
  degrees: null # columns that are angles
  radians: null
  honest: null # [from, to]: the times between which the model is fitted and the detectors are calibrated
  backwards: refuse # where the clock steps back: or sort, or split
  sheet: null # of an xlsx file; by default the first
  # These are detected, and needed only for a file that is ambiguous.
  time_unit: null # of a column of numbers: ns, us, ms, s, min, h or d
  encoding: null
  delimiter: null
  decimal: null # point or comma
  date_format: null # such as '%d/%m/%Y'
