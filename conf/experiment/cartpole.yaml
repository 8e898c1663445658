# @package _global_
defaults:
  - closed_loop
  - _self_

experiment:
  trajectory_y: {column: state_2, label: pole angle (rad)}
