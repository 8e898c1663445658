# @package _global_
defaults:
  - worst_case
  - _self_

episodes: 150
attack:
  drift: {rounds: 6, trials: 16}
experiment:
  name: tune
  attacks: [attack, aware_attack, drift_attack]
