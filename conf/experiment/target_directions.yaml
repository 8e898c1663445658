# @package _global_
defaults:
  - /system: spatial
  - /alarm: paper
  - _self_

episodes: 500
experiment:
  name: target_directions
  coverage: 0.95
  attacker: {steps: 30, restarts: 8} # the defaults of PGD
  printed: {steps: 700, restarts: 1, step_size: 1.5, raw: true} # Algorithm 2
