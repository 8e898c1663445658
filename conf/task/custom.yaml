# @package _global_
defaults:
  - /arena@_global_
  - _self_

task:
  build: ??? # path/to/file.py:function, which returns a Task; pass it arguments as +task.name=value
  allow_mismatch: false # audit even if the check finds that the model or the agent does not fit
