# @package _global_
defaults:
  - /task: cartpole
  - _self_

experiment:
  name: worst_case
  attacks: [attack, aware_attack, search_attack, lookahead_attack, drift_attack]
  defenses: [dir_cov, wolf_imq, wolf_tmd, huber, dir_clip]
