# @package _global_
defaults:
  - worst_case
  - _self_

defenses: # the paper's gate beside the tuned one, which never closes
  wolf_tmd: {strength: [3, 10]}
