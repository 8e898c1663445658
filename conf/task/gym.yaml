# @package _global_
defaults:
  - /arena@_global_
  - _self_

task: # null stands for the default in brackets, or for the saved model's value
  build: advssm_torch.rl:fit_task
  id: null # a Gymnasium id, such as LunarLander-v3
  model: null # the task_model.npz of an earlier run, in place of a new fit
  noise: null # the sensor's: a share of each entry's spread, or a list in the entries' own units; 0 for no filter [0.2]
  sensor: null # the entries that the sensor shows [all]
  angles: null # the entries that wrap at a full turn [those that are seen to]
  steps: null # the least number of steps to fit to [50000]
  distrust: null # process variance beyond the model's error, as a share of the sensor's [0.004]
  env_kwargs: {} # add to them as +task.env_kwargs.name=value
  wrappers: [] # what the agent was trained behind, each as file.py:name; the next two come outside them
  time_feature: null # [false]
  frames: null # how many are stacked [1]
  frame_padding: null # the frames before the start: zero as in VecFrameStack, or reset for the first [zero]
  allow_mismatch: false # audit even if the check finds that the model or the agent does not fit

# Most environments step one episode at a time in Python, so everything is smaller than for the built-in tasks.
episodes: 100

attack:
  aware: {steps: 4, restarts: 2}
  search: {rounds: 2}
  horizon: 6
  trust_critic: false # the one-step attacks already test the critic; on CartPole the look-ahead is stronger without it
  drift: {rounds: 4, candidates: 16, trials: 6}

attacks:
  learned_attack: {rounds: 80, episodes: 128, steps: 64}
