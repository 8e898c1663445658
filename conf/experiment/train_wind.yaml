# @package _global_
defaults:
  - /task: wind
  - _self_

episodes: 2000
experiment:
  name: train
  algorithm: ppo
  steps: 4000000
  environments: 128
  hidden: [96, 96]
  action_std: 0.65
  state_scale: [-0.08333333333333333, -0.08333333333333333, 1, 1] # gives (goal − position) / 12 and the wind
  reward_scale: 0.05
  n_steps: 64
  n_epochs: 4
  batch_size: 512
  gamma: 0.995
  gae_lambda: 0.97
  clip_range: 0.2
  learning_rate: 0.0003
  max_grad_norm: 0.8
