# @package _global_
defaults:
  - closed_loop
  - _self_

experiment:
  trajectory_y: {column: state_2, label: pole angle (rad)}

defenses: # the paper's values, not the tuned ones
  dir_cov: {strength: [0.5, 1, 2]}
  wolf_imq: {strength: 0.35}
  wolf_tmd: {strength: 3.0}
