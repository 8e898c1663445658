# @package _global_
defaults:
  - /task: cartpole
  - _self_

experiment:
  name: worst_case
  attacks: [attack, aware_attack, search_attack, lookahead_attack, drift_attack, learned_attack] # also rl.evaluate's
  defenses: [dir_cov, wolf_imq, wolf_tmd, reset_gate, huber, dir_clip]
