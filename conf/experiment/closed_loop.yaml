# @package _global_
defaults:
  - /task: cartpole
  - _self_

experiment:
  name: closed_loop
  perturbations: [random, attack]
  defenses: [dir_cov, wolf_imq, wolf_tmd]
  trajectory_x: {column: step, label: time step}
  trajectory_y: {column: state_0, label: first state entry}
