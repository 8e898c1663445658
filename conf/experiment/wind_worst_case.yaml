# @package _global_
defaults:
  - worst_case
  - override /task: wind
  - _self_

episodes: 2000
defenses: # the gate of experiment=wind beside the tuned one, which never closes
  wolf_tmd: {strength: [3, 30]}
