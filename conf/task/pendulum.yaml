# @package _global_
defaults:
  - /arena@_global_
  - _self_

task:
  build: advssm_torch.rl:pendulum
  bundled_agent: sac-Pendulum-v1.zip
  obs_std: [0.1, 0.3] # of the angle and the speed
  process_std: [0.005, 0.02] # how far the filter distrusts a step; the plant has no noise
  allow_mismatch: false # audit even if the check finds that the model or the agent does not fit
