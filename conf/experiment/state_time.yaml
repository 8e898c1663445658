# @package _global_
defaults:
  - /system: random
  - _self_

episodes: 5000
experiment:
  name: state_time
  coverage: 0.95
