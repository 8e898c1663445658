# @package _global_
defaults:
  - /system: planar
  - _self_

episodes: 1000
experiment:
  name: reward_poisoning
  t: 4
  coverages: [0.25, 0.5, 0.75, 0.95, 0.99]
  action_cost: 0.1
