# @package _global_
defaults:
  - /model: local_level
  - _self_

episodes: 200 # the length of the simulated example
experiment:
  name: audit
  coverage: 0.95
  top: 5 # how many steps to print

data:
  path: null # a CSV or similar table; without one, a simulated example
  time: null # the time column; without one, rows are numbered from 0
  columns: null # the observed columns; by default all with numbers but the time and the actions
  actions: null
  # These are detected, and needed only for a file that is ambiguous.
  encoding: null
  delimiter: null
  decimal: null # point or comma
  date_format: null # such as '%d/%m/%Y'
