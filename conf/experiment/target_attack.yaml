# @package _global_
defaults:
  - /system: spatial
  - /alarm: paper
  - _self_

episodes: 2000
experiment:
  name: target_attack
  coverage: 0.95
  strengths: [0.1, 0.2, 0.5, 1, 2, 5, 10]
  threshold: 0.3
  alarm_above: 0.5
  attacker: {steps: 12, restarts: 4}
  defender: {steps: 4, restarts: 1}
