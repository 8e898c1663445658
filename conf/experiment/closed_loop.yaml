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

defenses: # the paper's values for CartPole; on wind, the same WoLF values do best in tuning against its attack
  dir_cov: {strength: [0.5, 1, 2]}
  wolf_imq: {strength: 0.35}
  wolf_tmd: {strength: 3.0}
