# @package _global_
defaults:
  - /task: wind
  - _self_

episodes: 2000
experiment:
  name: wind_covariance
  scales: [[1, 4], [2, 2], [4, 1]] # W and V, in multiples of task.base_var
  coverages: [0.75, 0.95]
