# @package _global_
defaults:
  - /system: random
  - _self_

episodes: 1000
experiment:
  name: state_defense
  t: 4
  coverage: 0.95
  strengths: [0.2, 0.5, 1, 5, 10, 50, 100]
  threshold: 0.2
