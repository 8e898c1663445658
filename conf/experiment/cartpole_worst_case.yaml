# @package _global_
defaults:
  - worst_case
