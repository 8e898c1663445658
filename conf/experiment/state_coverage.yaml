# @package _global_
defaults:
  - /system: planar
  - _self_

episodes: 1000
experiment:
  name: state_coverage
  t: 4
  radii_sq: [1, 2, 3.84, 5.991, 9.21]
