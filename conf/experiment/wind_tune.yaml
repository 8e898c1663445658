# @package _global_
defaults:
  - tune
  - override /task: wind
  - _self_

episodes: 1000
attack:
  drift: {rounds: 4, trials: 200}
