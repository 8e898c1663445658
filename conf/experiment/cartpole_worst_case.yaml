# @package _global_
defaults:
  - worst_case
  - _self_

defenses: # the paper's values beside the tuned ones, which all but switch these defenses off
  dir_cov: {strength: [0.03, 1]}
  wolf_imq: {strength: [0.35, 20]}
  wolf_tmd: {strength: [3, 10]}
