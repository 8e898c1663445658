# @package _global_
defaults:
  - /model: auto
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
  path: null # a PX4, ArduPilot, ROS, NMEA, UBX or GPX log, or a table; without one, a simulated example
  topic: null # the stream of a log that has several; by default the satellite fixes
  time: null # the time column; by default it is found, and with false rows are numbered from 0
  columns: null # the observed columns; by default the position, or all of a table's numbers but the time and the actions
  actions: null
  degrees: null # columns that are angles
  radians: null
  accuracy: null # a track's columns of standard deviations; by default the receiver's own, and with false none
  relative_accuracy: false # with true, they only say which fixes are better, and their scale is fitted freely
  honest: null # [from, to]: the times between which the model is fitted and the detectors are calibrated
  backwards: null # where the clock steps back: refuse, sort or split; by default refuse for a table, and else split
  sheet: null # of an xlsx file; by default the first
  # These are detected, and needed only for a file that is ambiguous.
  time_unit: null # of a column of numbers: ns, us, ms, s, min, h or d
  encoding: null
  delimiter: null
  decimal: null # point or comma
  date_format: null # such as '%d/%m/%Y'
