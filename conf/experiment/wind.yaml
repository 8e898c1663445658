# @package _global_
defaults:
  - closed_loop
  - override /task: wind
  - _self_

episodes: 2000
experiment:
  trajectory_x: {column: state_0, label: x from the goal}
  trajectory_y: {column: state_1, label: y from the goal}
