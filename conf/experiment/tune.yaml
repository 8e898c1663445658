# @package _global_
defaults:
  - worst_case
  - _self_

episodes: 150
experiment:
  name: tune
  attacks: [attack, aware_attack, drift_attack]
