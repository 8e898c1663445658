# @package _global_
defaults:
  - /system: planar
  - _self_

episodes: 2000
experiment:
  name: multi_step
  first: 3
  most: 6
  coverage: 0.95
