# @package _global_
defaults:
  - /system: planar
  - _self_

episodes: 1000
experiment:
  name: state_attack
  t: 4 # counted from 0: the paper's t = 5
  coverage: 0.95
