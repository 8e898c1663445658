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
  defenses: [dir_cov, wolf_imq, wolf_tmd, huber, dir_clip]
