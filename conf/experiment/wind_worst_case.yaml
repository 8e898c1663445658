# @package _global_
defaults:
  - worst_case
  - override /task: wind
  - _self_

episodes: 2000
